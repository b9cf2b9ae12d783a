#include "dataplane/maps.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "dataplane/bpf_support.h"
#include "dataplane/feature.h"

enum {
	DATAGRAMS = 16384,
	DATAGRAM_BYTES = 192,
	EVENT_BYTES = 1 << 18,
	MOST_ARRAYS = 4 + 2 * LB_FEATURES * LB_FEATURE_MAPS,
	MOST_PINS = MOST_ARRAYS + 2,
};

struct pin {
	char name[32];
	int fd; /* negative: nothing is to be pinned under the name */
};

size_t array_bytes(const struct array_map *map)
{
	return (size_t)map->entries * map->value_size;
}

int array_create(struct array_map *map, const char *name, size_t value_size, uint32_t entries,
		 struct error *err)
{
	LIBBPF_OPTS(bpf_map_create_opts, options, .map_flags = BPF_F_MMAPABLE);
	int fd = bpf_map_create(BPF_MAP_TYPE_ARRAY, name, sizeof(uint32_t), value_size, entries,
				&options);

	if (fd < 0)
		return error_system(err, fd, "cannot make the BPF map %s of %zu MB", name,
				    value_size * entries >> 20);
	*map = (struct array_map){ .fd = fd, .entries = entries, .value_size = value_size };
	return 0;
}

int array_map_all(struct array_map *map, struct error *err)
{
	void *memory = mmap(NULL, array_bytes(map), PROT_READ | PROT_WRITE, MAP_SHARED, map->fd, 0);

	if (memory == MAP_FAILED)
		return error_system(err, -errno, "cannot map %zu MB of a BPF map",
				    array_bytes(map) >> 20);
	map->memory = memory;
	return 0;
}

void array_close(struct array_map *map)
{
	if (map->memory)
		munmap(map->memory, array_bytes(map));
	if (map->entries)
		close(map->fd);
	*map = (struct array_map){ 0 };
}

/* Returns the map's id, 0 if nothing is pinned under the name, or a negative errno. */
static int64_t adopt(struct array_map *map, const char *pin_dir, const char *name, uint32_t type)
{
	int fd = bpf_pin_open(pin_dir, name);
	struct bpf_map_info info = { 0 };
	uint32_t size = sizeof(info);

	if (fd < 0)
		return fd == -ENOENT ? 0 : fd;
	if (bpf_obj_get_info_by_fd(fd, &info, &size) || info.type != (type ?: BPF_MAP_TYPE_ARRAY) ||
	    (!type && !(info.map_flags & BPF_F_MMAPABLE))) {
		close(fd);
		return -EPROTO;
	}
	*map = (struct array_map){ fd, info.max_entries, info.value_size, NULL };
	return info.id;
}

static struct pin pin_of(const char *name, const char *suffix, const struct array_map *map)
{
	struct pin pin = { .fd = map->entries ? map->fd : -1 };

	snprintf(pin.name, sizeof(pin.name), "%s%s", name, suffix);
	return pin;
}

/* True if both pins name one map, as they do when a resize was killed between them. */
static bool adopt_pair(struct array_map *now, struct array_map *old, const char *pin_dir,
		       const char *name, uint32_t type)
{
	int64_t id = adopt(now, pin_dir, name, type);
	int64_t old_id = adopt(old, pin_dir, pin_of(name, "_old", old).name, type);

	if (old_id == id || id <= 0)
		array_close(old);
	return id > 0 && old_id == id;
}

/* A feature's maps make sense only together. So a resize that has replaced some of them is taken
 * back, and one that has begun to let the earlier ones go is completed. */
static void adopt_feature(struct feature_maps *own, enum lb_feature which, const char *pin_dir)
{
	const struct optional_map *rows = features[which]->maps;
	bool unfinished = false;

	for (int row = 0; row < feature_map_count(which); row++)
		unfinished |= adopt_pair(&own->now[row], &own->old[row], pin_dir, rows[row].name,
					 rows[row].type);
	for (int row = 0; row < feature_map_count(which); row++)
		if (unfinished && own->old[row].entries) {
			array_close(&own->now[row]);
			own->now[row] = own->old[row];
			own->old[row] = (struct array_map){ 0 };
		} else if (!own->old[0].entries) {
			array_close(&own->old[row]);
		}
}

static int refuse_layout(const char *pin_dir, const char *what, struct error *err)
{
	return error_set(
		err, -EPROTO,
		"%s: %s, and this ringlb knows layout versions %d to %d; forwarding goes on. Run "
		"the ringlb that made it, or drop it with `ringlb detach IFACE` for each "
		"interface (or `rm -r %s`), which stops forwarding",
		pin_dir, what, LB_OLDEST_LAYOUT, LB_LAYOUT_VERSION, pin_dir);
}

static int adopt_arena(struct maps *maps, const char *pin_dir, struct error *err)
{
	static const char foreign[] = "the pinned state has no layout version that can be read";
	int64_t id = adopt(&maps->arena, pin_dir, "arena", 0);
	const struct lb_header *header;
	char what[80];

	if (!id)
		return 0;
	if (id < 0 && id != -EPROTO)
		return error_system(err, id, "cannot open %s/arena", pin_dir);
	if (id < 0 || array_map_all(&maps->arena, err) || !maps->arena.memory)
		return refuse_layout(pin_dir, foreign, err);
	header = maps->arena.memory;
	if (header->magic != LB_MAGIC)
		return refuse_layout(pin_dir, foreign, err);
	snprintf(what, sizeof(what), "the pinned state has layout version %u", header->version);
	if (header->version < LB_OLDEST_LAYOUT || header->version > LB_LAYOUT_VERSION)
		return refuse_layout(pin_dir, what, err);
	return 0;
}

int maps_adopt(struct maps *maps, const char *pin_dir, struct error *err)
{
	int result = adopt_arena(maps, pin_dir, err);

	if (result || !maps->arena.entries)
		return result;
	adopt_pair(&maps->flows, &maps->old_flows, pin_dir, "flows", 0);
	for (int i = 0; i < LB_FEATURES; i++)
		adopt_feature(&maps->features[i], i, pin_dir);
	maps->datagrams = bpf_pin_open(pin_dir, "datagrams");
	maps->events = bpf_pin_open(pin_dir, "events");
	if (adopt(&maps->counters, pin_dir, "counters", 0) > 0)
		result = array_map_all(&maps->counters, err);
	return result;
}

int maps_complete(struct maps *maps, struct error *err)
{
	if (maps->datagrams < 0)
		maps->datagrams = bpf_map_create(BPF_MAP_TYPE_LRU_HASH, "ringlb_pieces",
						 sizeof(struct lb_datagram_key),
						 sizeof(struct lb_datagram), DATAGRAMS, NULL);
	if (maps->datagrams < 0)
		return error_system(err, maps->datagrams, "cannot make the BPF map of fragments");
	if (maps->events < 0)
		maps->events = bpf_map_create(BPF_MAP_TYPE_RINGBUF, "ringlb_events", 0, 0,
					      EVENT_BYTES, NULL);
	if (maps->events < 0)
		return error_system(err, maps->events, "cannot make the BPF map of trace events");
	return 0;
}

enum pin_round {
	KEEP_EARLIER,
	REPLACE,
	DROP_EARLIER,
};

static size_t list_pair(struct pin *pin, enum pin_round round, const char *name,
			const struct array_map *now, const struct array_map *old)
{
	if (round == (old->entries ? DROP_EARLIER : KEEP_EARLIER))
		return 0;
	*pin = round == REPLACE ? pin_of(name, "", now) : pin_of(name, "_old", old);
	return 1;
}

/* In the order of pinning, which adoption relies on after a kill: by rounds, and the arena last. */
static size_t list_pins(const struct maps *maps, struct pin pins[MOST_PINS])
{
	size_t count = 0;

	for (enum pin_round round = KEEP_EARLIER; round <= DROP_EARLIER; round++) {
		for (int i = 0; i < LB_FEATURES; i++)
			for (int row = 0; row < feature_map_count(i); row++)
				count += list_pair(&pins[count], round, features[i]->maps[row].name,
						   &maps->features[i].now[row],
						   &maps->features[i].old[row]);
		count += list_pair(&pins[count], round, "flows", &maps->flows, &maps->old_flows);
	}
	pins[count++] = pin_of("counters", "", &maps->counters);
	pins[count++] = (struct pin){ "datagrams", maps->datagrams };
	pins[count++] = (struct pin){ "events", maps->events };
	pins[count++] = pin_of("arena", "", &maps->arena);
	return count;
}

int maps_pin(const struct maps *maps, const char *pin_dir, struct error *err)
{
	struct pin pins[MOST_PINS];
	size_t count = list_pins(maps, pins);
	int result = 0;

	for (size_t i = 0; !result && i < count; i++)
		if (pins[i].fd < 0)
			bpf_pin_remove(pin_dir, pins[i].name);
		else
			result = bpf_pin_replacing(pins[i].fd, pin_dir, pins[i].name, err);
	return result;
}

bool maps_are_pinned(const struct maps *maps, const char *pin_dir)
{
	struct pin pins[MOST_PINS];
	size_t count = list_pins(maps, pins);

	for (size_t i = 0; i < count; i++)
		if (pins[i].fd >= 0 && !bpf_pin_exists(pin_dir, pins[i].name))
			return false;
	return bpf_pin_exists(pin_dir, PROGRAM_PIN);
}

uint64_t maps_digest(const struct maps *maps)
{
	struct pin pins[MOST_PINS];
	size_t count = list_pins(maps, pins);
	uint64_t digest = 0;

	for (size_t i = 0; i < count; i++) {
		struct bpf_map_info info = { 0 };
		uint32_t size = sizeof(info);

		if (pins[i].fd >= 0)
			bpf_obj_get_info_by_fd(pins[i].fd, &info, &size);
		digest = lb_mix((digest ^ digest >> 32) + info.id);
	}
	return digest;
}

void maps_unpin(const char *pin_dir)
{
	struct pin pins[MOST_PINS];

	for (size_t count = list_pins(&(struct maps){ 0 }, pins); count;)
		bpf_pin_remove(pin_dir, pins[--count].name);
	bpf_pin_remove(pin_dir, PROGRAM_PIN);
	bpf_pin_remove(pin_dir, "pinning");
}

static void list_arrays(const struct maps *maps, const struct array_map *all[MOST_ARRAYS])
{
	*all++ = &maps->arena;
	*all++ = &maps->counters;
	*all++ = &maps->flows;
	*all++ = &maps->old_flows;
	for (int i = 0; i < LB_FEATURES; i++)
		for (int row = 0; row < LB_FEATURE_MAPS; row++) {
			*all++ = &maps->features[i].now[row];
			*all++ = &maps->features[i].old[row];
		}
}

static bool has_array(const struct maps *maps, int fd)
{
	const struct array_map *all[MOST_ARRAYS];

	list_arrays(maps, all);
	for (size_t i = 0; i < MOST_ARRAYS; i++)
		if (all[i]->entries && all[i]->fd == fd)
			return true;
	return false;
}

void maps_close(struct maps *maps, const struct maps *kept)
{
	const struct array_map *all[MOST_ARRAYS];

	list_arrays(maps, all);
	for (size_t i = 0; i < MOST_ARRAYS; i++)
		if (!kept || !has_array(kept, all[i]->fd))
			array_close((struct array_map *)all[i]);
	if (maps->datagrams >= 0 && !(kept && kept->datagrams == maps->datagrams))
		close(maps->datagrams);
	if (maps->events >= 0 && !(kept && kept->events == maps->events))
		close(maps->events);
}

bool maps_equal(const struct maps *a, const struct maps *b)
{
	const struct array_map *of_a[MOST_ARRAYS], *of_b[MOST_ARRAYS];

	list_arrays(a, of_a);
	list_arrays(b, of_b);
	for (size_t i = 0; i < MOST_ARRAYS; i++)
		if (of_a[i]->entries != of_b[i]->entries || of_a[i]->fd != of_b[i]->fd)
			return false;
	for (int i = 0; i < LB_FEATURES; i++)
		if (a->features[i].on != b->features[i].on ||
		    memcmp(a->features[i].numbers, b->features[i].numbers,
			   sizeof(a->features[i].numbers)) != 0)
			return false;
	return true;
}

size_t maps_bytes(const struct maps *maps)
{
	size_t bytes = (size_t)DATAGRAMS * DATAGRAM_BYTES + EVENT_BYTES;
	const struct array_map *all[MOST_ARRAYS];

	list_arrays(maps, all);
	for (size_t i = 0; i < MOST_ARRAYS; i++)
		bytes += array_bytes(all[i]);
	return bytes;
}

/* The kernel ends every update of a map of maps with an RCU grace period. */
int maps_wait_for_packets(struct error *err)
{
	int inner = bpf_map_create(BPF_MAP_TYPE_ARRAY, NULL, sizeof(int), sizeof(int), 1, NULL);
	LIBBPF_OPTS(bpf_map_create_opts, options, .inner_map_fd = inner);
	int outer = inner < 0 ? inner
			      : bpf_map_create(BPF_MAP_TYPE_ARRAY_OF_MAPS, NULL, sizeof(int),
					       sizeof(int), 1, &options);
	int first = 0;
	int result = outer < 0 ? outer : bpf_map_update_elem(outer, &first, &inner, BPF_ANY);

	if (outer >= 0)
		close(outer);
	if (inner >= 0)
		close(inner);
	return result ? error_system(err, result, "cannot wait for packets to leave a table") : 0;
}
