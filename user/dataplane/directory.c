#include "dataplane/directory.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
	FACTORS_TRIED = 16,
	MAX_GROWTH = 3
};

struct match {
	struct address address;
	struct lb_pair pair;
};

/* What a directory is made from. */
struct listing {
	struct match *matches; /* sorted by address, then port */
	size_t match_count;
	struct lb_address *entries; /* one for each address, in the same order */
	size_t entry_count;
};

static size_t count_matches(const struct config *config, size_t *addresses)
{
	size_t count = 0;

	*addresses = 0;
	for (size_t i = 0; i < config->service_count; i++) {
		const struct config_service *service = &config->services[i];

		*addresses += service->address_count;
		count += service->address_count * service->port_count *
			 (service->protocols[PROTOCOL_TCP] + service->protocols[PROTOCOL_UDP]);
	}
	return count;
}

static size_t index_size(size_t places, size_t addresses, size_t matches, size_t services)
{
	return sizeof(struct stored_root) + (places + LB_MAX_PROBES) * sizeof(struct lb_address) +
	       (addresses + matches) * sizeof(struct lb_pair) + services * sizeof(uint32_t);
}

size_t directory_size(const struct config *config)
{
	size_t addresses, matches = count_matches(config, &addresses);

	return index_size(addresses * 8, addresses, matches, config->service_count);
}

static struct lb_address entry_of(const struct address *address)
{
	struct lb_address entry = { .family = address->family == AF_INET ? 4 : 6 };

	memcpy(entry.address, address->bytes, sizeof(entry.address));
	return entry;
}

static void list_service(struct listing *listing, const struct config_service *service,
			 uint32_t offset)
{
	for (int protocol = 0; protocol < LB_PROTOCOLS; protocol++)
		for (size_t i = 0; service->protocols[protocol] && i < service->address_count; i++)
			for (size_t j = 0; j < service->port_count; j++)
				listing->matches[listing->match_count++] = (struct match){
					service->addresses[i],
					{ lb_port_key(protocol, service->ports[j].first), offset,
					  service->ports[j].last - service->ports[j].first },
				};
}

static int by_address_and_port(const void *first, const void *second)
{
	const struct match *a = first, *b = second;
	int order = address_compare(&a->address, &b->address);

	return order ? order : (int)a->pair.key - (int)b->pair.key;
}

/* Until the lists are written, an entry's `ports` is how many matches it has. */
static void list_entries(struct listing *listing)
{
	struct lb_address *entry = NULL;

	for (size_t i = 0; i < listing->match_count; i++) {
		const struct match *match = &listing->matches[i];

		if (!entry || !address_equal(&match->address, &match[-1].address)) {
			entry = &listing->entries[listing->entry_count++];
			*entry = entry_of(&match->address);
			entry->first_port = match->pair.key;
			entry->more_ports = match->pair.span;
			entry->service = match->pair.value;
		}
		if (entry->first_port == (uint16_t)match->pair.key &&
		    entry->more_ports == match->pair.span && entry->service == match->pair.value)
			entry->protocols |= 1 << (match->pair.key >> 16);
		entry->ports++;
	}
}

/* Places every entry, and gives the extra probes that finding them takes, or SIZE_MAX. */
static size_t place_entries(const struct listing *listing, uint64_t root, struct lb_address *places)
{
	size_t extra = 0;

	memset(places, 0, ((1UL << (32 - (root & 31))) + LB_MAX_PROBES) * sizeof(*places));
	for (size_t i = 0; i < listing->entry_count; i++) {
		const struct lb_address *entry = &listing->entries[i];
		struct lb_address *home =
			places + lb_directory_index(root, entry->family, entry->address);
		int probe = 0;

		while (home[probe].family)
			if (++probe == LB_MAX_PROBES)
				return SIZE_MAX;
		home[probe] = *entry;
		extra += probe;
	}
	return extra;
}

/* Gives the root, less its offset, under which the addresses collide least; 0 if none will do. */
static uint64_t choose_factor(const struct listing *listing, int bits, struct lb_address *places)
{
	size_t least = SIZE_MAX;
	uint64_t best = 0;

	for (uint64_t i = 0; i < FACTORS_TRIED && least; i++) {
		uint64_t factor = i ? lb_mix(i) >> 32 | 1 : 0x9e3779b1;
		uint64_t root = factor << 32 | (32 - bits);
		size_t extra = place_entries(listing, root, places);

		if (extra < least) {
			least = extra;
			best = root;
		}
	}
	return best;
}

/* Returns the offset that follows the lists. */
static uint32_t write_port_lists(struct listing *listing, uint8_t *arena, uint32_t offset)
{
	const struct match *match = listing->matches;

	for (size_t i = 0; i < listing->entry_count; i++) {
		struct lb_ports *list = (struct lb_ports *)(arena + offset);
		struct lb_pair *pairs = (struct lb_pair *)(list + 1);

		*list = (struct lb_ports){ .count = listing->entries[i].ports };
		listing->entries[i].ports = offset;
		for (uint32_t j = 0; j < list->count; j++, match++) {
			uint32_t *sole = &list->sole[match->pair.key >> 16];

			pairs[j] = match->pair;
			*sole = !*sole || *sole == pairs[j].value ? pairs[j].value
								  : LB_SEVERAL_SERVICES;
		}
		offset += (1 + list->count) * sizeof(*pairs);
	}
	return offset;
}

/* -EAGAIN if the addresses need a larger directory. */
static int write_index(struct arena_space *space, struct listing *listing, int bits,
		       struct stored_root *root, uint64_t *out)
{
	uint8_t *arena = (uint8_t *)space->header;
	size_t places = 1UL << bits;
	struct lb_address *directory;
	uint32_t start;

	root->size =
		index_size(places, listing->entry_count, listing->match_count, root->service_count);
	start = arena_reserve(space, root->size);
	if (!start)
		return -ENOSPC;
	start += sizeof(*root);
	directory = (struct lb_address *)(arena + start);
	*out = choose_factor(listing, bits, directory);
	if (!*out)
		return -EAGAIN;
	root->services = write_port_lists(listing, arena,
					  start + (places + LB_MAX_PROBES) * sizeof(*directory));
	place_entries(listing, *out, directory);
	((struct stored_root *)directory)[-1] = *root;
	*out |= start;
	return 0;
}

int directory_write(struct arena_space *space, const struct config *config, const uint32_t *offsets,
		    struct stored_root root, uint64_t *out)
{
	size_t addresses, matches = count_matches(config, &addresses);
	struct listing listing = { .matches = calloc(matches + 1, sizeof(struct match)),
				   .entries = calloc(addresses + 1, sizeof(struct lb_address)) };
	int result = listing.matches && listing.entries ? -EAGAIN : -ENOMEM, bits = 2;

	if (result == -EAGAIN) {
		for (size_t i = 0; i < config->service_count; i++)
			list_service(&listing, &config->services[i], offsets[i]);
		qsort(listing.matches, matches, sizeof(struct match), by_address_and_port);
		list_entries(&listing);
	}
	while (1UL << bits < listing.entry_count * 4)
		bits++;
	root.service_count = config->service_count;
	for (int growth = 0; result == -EAGAIN && growth < MAX_GROWTH; growth++)
		result = write_index(space, &listing, bits + growth, &root, out);
	if (!result)
		memcpy((uint8_t *)space->header + root.services, offsets,
		       root.service_count * sizeof(*offsets));
	free(listing.entries);
	free(listing.matches);
	return result == -EAGAIN ? -ENOSPC : result;
}

static const struct lb_ports *find_ports(struct lb_header *header, const struct address *address)
{
	const uint8_t *arena = (uint8_t *)header;
	struct lb_address wanted = entry_of(address);
	const struct lb_address *entry =
		(const struct lb_address *)(arena + lb_directory_offset(header->root)) +
		lb_directory_index(header->root, wanted.family, wanted.address);

	for (int probe = 0; probe < LB_MAX_PROBES && entry->family; probe++, entry++)
		if (entry->family == wanted.family &&
		    !memcmp(entry->address, wanted.address, sizeof(wanted.address)))
			return (const struct lb_ports *)(arena + entry->ports);
	return NULL;
}

static bool overlaps(const struct lb_pair *pair, const struct config_service *service)
{
	uint32_t first = (uint16_t)pair->key;

	for (size_t i = 0; service->protocols[pair->key >> 16] && i < service->port_count; i++)
		if (service->ports[i].first <= first + pair->span &&
		    first <= service->ports[i].last)
			return true;
	return false;
}

uint32_t directory_overlap(struct lb_header *header, const struct config_service *service)
{
	for (size_t i = 0; i < service->address_count; i++) {
		const struct lb_ports *list = find_ports(header, &service->addresses[i]);

		for (uint32_t j = 0; list && j < list->count; j++)
			if (overlaps((const struct lb_pair *)(list + 1) + j, service))
				return ((const struct lb_pair *)(list + 1))[j].value;
	}
	return 0;
}
