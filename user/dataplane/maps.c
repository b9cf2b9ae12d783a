#include "dataplane/maps.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "dataplane/bpf_support.h"

enum {
	DATAGRAMS = 16384,
	DATAGRAM_BYTES = 192,
	EVENT_BYTES = 1 << 18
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
static int64_t array_adopt(struct array_map *map, const char *pin_dir, const char *name)
{
	int fd = bpf_pin_open(pin_dir, name);
	struct bpf_map_info info = { 0 };
	uint32_t size = sizeof(info);

	if (fd < 0)
		return fd == -ENOENT ? 0 : fd;
	if (bpf_obj_get_info_by_fd(fd, &info, &size) || info.type != BPF_MAP_TYPE_ARRAY ||
	    !(info.map_flags & BPF_F_MMAPABLE)) {
		close(fd);
		return -EPROTO;
	}
	*map = (struct array_map){ fd, info.max_entries, info.value_size, NULL };
	return info.id;
}

static int refuse_layout(const char *pin_dir, const char *what, struct error *err)
{
	return error_set(err, -EPROTO,
			 "%s: %s, and this ringlb knows layout version %d; forwarding goes on. Run "
			 "the ringlb that made it, or drop it with `ringlb detach IFACE` for each "
			 "interface (or `rm -r %s`), which stops forwarding",
			 pin_dir, what, LB_LAYOUT_VERSION, pin_dir);
}

static int adopt_arena(struct maps *maps, const char *pin_dir, struct error *err)
{
	static const char foreign[] = "the pinned state has no layout version that can be read";
	int64_t id = array_adopt(&maps->arena, pin_dir, "arena");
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
	return header->version == LB_LAYOUT_VERSION ? 0 : refuse_layout(pin_dir, what, err);
}

int maps_adopt(struct maps *maps, const char *pin_dir, struct error *err)
{
	int result = adopt_arena(maps, pin_dir, err);
	int64_t flows;

	if (result || !maps->arena.entries)
		return result;
	flows = array_adopt(&maps->flows, pin_dir, "flows");
	if (array_adopt(&maps->old_flows, pin_dir, "flows_old") == flows)
		array_close(&maps->old_flows);
	maps->datagrams = bpf_pin_open(pin_dir, "datagrams");
	maps->events = bpf_pin_open(pin_dir, "events");
	return array_adopt(&maps->counters, pin_dir, "counters") > 0
		       ? array_map_all(&maps->counters, err)
		       : 0;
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

int maps_pin(const struct maps *maps, const char *pin_dir, struct error *err)
{
	const struct {
		const char *name;
		int fd;
	} pins[] = {
		{ "flows_old", maps->old_flows.entries ? maps->old_flows.fd : -1 },
		{ "flows", maps->flows.fd },
		{ "counters", maps->counters.fd },
		{ "datagrams", maps->datagrams },
		{ "events", maps->events },
		{ "arena", maps->arena.fd },
	};
	int result = 0;

	for (size_t i = 0; !result && i < sizeof(pins) / sizeof(*pins); i++)
		if (pins[i].fd < 0)
			bpf_pin_remove(pin_dir, pins[i].name);
		else
			result = bpf_pin_replacing(pins[i].fd, pin_dir, pins[i].name, err);
	return result;
}

void maps_unpin(const char *pin_dir)
{
	static const char *const names[] = { "arena",     "flows",  "flows_old", "counters",
					     "datagrams", "events", "pinning" };

	for (size_t i = 0; i < sizeof(names) / sizeof(*names); i++)
		bpf_pin_remove(pin_dir, names[i]);
}

static bool has_array(const struct maps *maps, int fd)
{
	const struct array_map *all[] = { &maps->arena, &maps->counters, &maps->flows,
					  &maps->old_flows };

	for (size_t i = 0; i < sizeof(all) / sizeof(all[0]); i++)
		if (all[i]->entries && all[i]->fd == fd)
			return true;
	return false;
}

void maps_close(struct maps *maps, const struct maps *kept)
{
	struct array_map *all[] = { &maps->arena, &maps->counters, &maps->flows, &maps->old_flows };

	for (size_t i = 0; i < sizeof(all) / sizeof(all[0]); i++)
		if (!kept || !has_array(kept, all[i]->fd))
			array_close(all[i]);
	if (maps->datagrams >= 0 && !(kept && kept->datagrams == maps->datagrams))
		close(maps->datagrams);
	if (maps->events >= 0 && !(kept && kept->events == maps->events))
		close(maps->events);
}

size_t maps_bytes(const struct maps *maps)
{
	return array_bytes(&maps->arena) + array_bytes(&maps->counters) +
	       array_bytes(&maps->flows) + (size_t)DATAGRAMS * DATAGRAM_BYTES + EVENT_BYTES;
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
