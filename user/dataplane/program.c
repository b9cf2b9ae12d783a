#include "dataplane/program.h"

#include <bpf/bpf.h>
#include <elf.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include "dataplane/bpf_support.h"
#include "dataplane/counters.h"
#include "dataplane/feature.h"
#include "dataplane/flows.h"
#include "dataplane/jiffies.h"
#include "load_constants.h"

#include "balancer.skel.h"

/* The kernel turns a load of a map's descriptor, so marked, into one of its value's address. */
static void fill_instruction(struct bpf_insn *instruction, const uint32_t values[LB_CONSTANTS])
{
	uint32_t which = (uint32_t)instruction->imm - LB_CONSTANT_MARK;
	uint32_t bound = (uint32_t)instruction->imm - LB_BOUND_MARK + 1;

	if (bound / LB_BOUND_STEP < LB_CONSTANTS)
		instruction->imm =
			(int32_t)(values[bound / LB_BOUND_STEP] + bound % LB_BOUND_STEP - 1);
	if (which >= LB_CONSTANTS)
		return;
	instruction->imm = (int32_t)values[which];
	if (which == LB_CONSTANT_ARENA)
		instruction->src_reg = BPF_PSEUDO_MAP_VALUE;
}

static void list_feature_constants(const struct feature_maps *feature, uint32_t *values)
{
	values[LB_FEATURE_ON] = feature->on;
	memcpy(values + LB_FEATURE_NUMBER, feature->numbers, sizeof(feature->numbers));
	for (int row = 0; row < LB_FEATURE_MAPS; row++) {
		values[LB_FEATURE_ENTRIES + row] = feature->now[row].entries;
		values[LB_FEATURE_OLD_ENTRIES + row] = feature->old[row].entries;
	}
}

static void list_constants(const struct maps *maps, uint32_t values[LB_CONSTANTS])
{
	const uint32_t own[LB_CONSTANTS] = {
		[LB_CONSTANT_ARENA] = maps->arena.fd,
		[LB_CONSTANT_ARENA_LIMIT] = maps->arena.value_size - LB_ARENA_GUARD,
		[LB_CONSTANT_LAST_COUNTER] = counters_capacity(&maps->counters) - 1,
		[LB_CONSTANT_TALLIES] =
			counters_capacity(&maps->counters) * sizeof(struct lb_counter),
		[LB_CONSTANT_JIFFY] = jiffies_length(),
	};

	memcpy(values, own, sizeof(own));
	flows_constants(maps, values + LB_CONSTANT_FLOWS);
	for (size_t i = 0; i < LB_FEATURES; i++)
		list_feature_constants(&maps->features[i],
				       values + LB_CONSTANT_FEATURES + i * LB_FEATURE_CONSTANTS);
}

/* Works on the ELF image, since libbpf shows only an entry point's instructions before it loads. */
static void fill_load_constants(uint8_t *image, const struct maps *maps)
{
	const Elf64_Ehdr *file = (const Elf64_Ehdr *)image;
	const Elf64_Shdr *sections = (const Elf64_Shdr *)(image + file->e_shoff);
	uint32_t values[LB_CONSTANTS];

	list_constants(maps, values);
	for (const Elf64_Shdr *section = sections; section < sections + file->e_shnum; section++) {
		struct bpf_insn *code = (struct bpf_insn *)(image + section->sh_offset);

		if (section->sh_flags & SHF_EXECINSTR)
			for (size_t i = 0; i < section->sh_size / sizeof(*code); i++)
				fill_instruction(&code[i], values);
	}
}

/* Does what balancer_bpf__open() does, with a filled copy of the image. The caller frees that. */
static bool open_filled(struct balancer_bpf *object, const struct maps *maps, void **image)
{
	if (balancer_bpf__create_skeleton(object))
		return false;
	*image = malloc(object->skeleton->data_sz);
	if (!*image)
		return false;
	object->skeleton->data = memcpy(*image, object->skeleton->data, object->skeleton->data_sz);
	fill_load_constants(*image, maps);
	return !bpf_object__open_skeleton(object->skeleton, NULL);
}

/* For a map that does not exist, libbpf makes the stand-in that the program declares. */
static bool give_optional(struct bpf_object *object, const char *prefix, const char *name,
			  const struct array_map *map)
{
	char full[32];
	struct bpf_map *declared;

	snprintf(full, sizeof(full), "%s%s", prefix, name);
	declared = bpf_object__find_map_by_name(object, full);
	return !map->entries || !declared || !bpf_map__reuse_fd(declared, map->fd);
}

static bool give_feature_maps(struct bpf_object *object, const struct maps *maps)
{
	for (int i = 0; i < LB_FEATURES; i++)
		for (int row = 0; row < feature_map_count(i); row++) {
			const char *name = features[i]->maps[row].name;

			if (!give_optional(object, "", name, &maps->features[i].now[row]) ||
			    !give_optional(object, "old_", name, &maps->features[i].old[row]))
				return false;
		}
	return true;
}

static bool give_maps(struct balancer_bpf *object, const struct maps *maps)
{
	const struct array_map *old = maps->old_flows.entries ? &maps->old_flows : &maps->flows;

	return !bpf_map__reuse_fd(object->maps.counters, maps->counters.fd) &&
	       !bpf_map__reuse_fd(object->maps.flows, maps->flows.fd) &&
	       !bpf_map__reuse_fd(object->maps.old_flows, old->fd) &&
	       !bpf_map__reuse_fd(object->maps.datagrams, maps->datagrams) &&
	       !bpf_map__reuse_fd(object->maps.events, maps->events) &&
	       give_feature_maps(object->obj, maps);
}

static int load_and_keep(struct balancer_bpf *object, struct error *err)
{
	int result = bpf_load_explained(object->obj, err);

	if (result)
		return result;
	result = fcntl(bpf_program__fd(object->progs.ringlb), F_DUPFD_CLOEXEC, 0);
	return result < 0 ? error_system(err, -errno, "cannot keep the BPF program") : result;
}

int program_load(const struct maps *maps, struct error *err)
{
	struct balancer_bpf *object = calloc(1, sizeof(*object));
	void *image = NULL;
	int result = object && open_filled(object, maps, &image) && give_maps(object, maps)
			     ? load_and_keep(object, err)
			     : error_system(err, -errno, "cannot open the BPF program");

	balancer_bpf__destroy(object);
	free(image);
	return result;
}

/* Of all that makes one program differ from another. */
static uint64_t digest_of(const struct maps *maps)
{
	uint32_t values[LB_CONSTANTS];
	size_t size;
	const void *image = balancer_bpf__elf_bytes(&size);

	list_constants(maps, values);
	values[LB_CONSTANT_ARENA] = 0; /* a descriptor */
	return XXH3_64bits_withSeed(values, sizeof(values),
				    XXH3_64bits_withSeed(image, size, maps_digest(maps)));
}

static uint32_t id_of(int program)
{
	struct bpf_prog_info info = { 0 };
	uint32_t size = sizeof(info);

	return bpf_obj_get_info_by_fd(program, &info, &size) ? 0 : info.id;
}

int program_pin(int program, const struct maps *maps, const char *pin_dir, struct error *err)
{
	struct lb_header *header = maps->arena.memory;

	header->program_id = 0;
	__atomic_store_n(&header->program_digest, digest_of(maps), __ATOMIC_SEQ_CST);
	__atomic_store_n(&header->program_id, id_of(program), __ATOMIC_SEQ_CST);
	return bpf_pin_replacing(program, pin_dir, PROGRAM_PIN, err);
}

int program_adopt(const struct maps *maps, const char *pin_dir)
{
	const struct lb_header *header = maps->arena.memory;
	int program;

	if (!header->program_id || header->program_digest != digest_of(maps))
		return -ENOENT;
	program = bpf_pin_open(pin_dir, PROGRAM_PIN);
	if (program < 0 || id_of(program) == header->program_id)
		return program;
	close(program);
	return -ENOENT;
}
