/* A guest is a backend that a peer has and we lack, as when only that peer has reloaded. We keep it
 * as a member that owns no slot, so that the peer's flows can go on here. It goes when no connected
 * peer has it. If its peer is gone it stays, as an orphan, until no flow of it can be open. */
#include <openssl/crypto.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/flow_report.h"
#include "lib/clock.h"
#include "lib/json_field.h"
#include "ring/ring.h"
#include "sync/state.h"

enum {
	EMPTY_FOR_MS = 5000 /* longer than the counts of flows may lag */
};

struct guest {
	struct guest_key {
		char service[CONFIG_NAME_SIZE];
		struct endpoint endpoint;
	} key;
	struct message_member member;
	struct address from; /* the peer that it is a backend of */
	int64_t needed_at;
	bool spent;            /* that peer is gone, and no flow can be open */
	bool orphan;           /* that peer is gone, and one can */
	bool in_force, listed; /* during a review */
};

static struct guest_key key_of(const char *service, struct endpoint endpoint)
{
	struct guest_key key = { .endpoint = endpoint };

	memcpy(key.service, service, strnlen(service, sizeof(key.service) - 1));
	return key;
}

static struct guest *find_guest(const struct sync *sync, const struct config_service *service,
				const struct config_backend *backend)
{
	struct guest_key key = key_of(service->name, config_backend_endpoint(backend));

	return item_set_find(&sync->guests, &key);
}

static struct guest *obtain_guest(struct sync *sync, const char *service,
				  const struct message_member *member)
{
	struct guest_key key = key_of(service, member->endpoint);
	struct guest *guest;

	sync->guests.key_size = sizeof(key);
	guest = item_set_obtain(&sync->guests, &key, sizeof(*guest));
	if (guest)
		guest->member = *member;
	return guest;
}

/* One that breaks a rule of the service is left out. Its QUIC id may be all that does. */
static void add_guest(struct config *config, struct config_service *service,
		      const struct message_member *member)
{
	struct config_backend backend = { .address = member->endpoint.address,
					  .port = member->endpoint.port,
					  .weight = 1,
					  .drain = true,
					  .guest = true,
					  .has_mac = member->has_mac,
					  .quic_id_size = member->quic_id_size };
	struct error ignored;

	memcpy(backend.mac, member->mac, sizeof(backend.mac));
	memcpy(backend.quic_id, member->quic_id, sizeof(backend.quic_id));
	if (!config_add_backend(config, service, &backend, &ignored) || !backend.quic_id_size)
		return;
	backend.quic_id_size = 0;
	memset(backend.quic_id, 0, sizeof(backend.quic_id));
	config_add_backend(config, service, &backend, &ignored);
}

static void add_guests_of(const struct peer_service *theirs, struct config *desired)
{
	int index = theirs ? peer_service_find(theirs, desired) : -1;
	uint16_t backends[CONFIG_MAX_BACKENDS];

	if (index < 0)
		return;
	peer_service_match(theirs, &desired->services[index], backends);
	for (size_t i = 0; i < theirs->head.member_count; i++)
		if (backends[i] == RING_NOBODY && theirs->members[i].role != MEMBER_GUEST)
			add_guest(desired, &desired->services[index], &theirs->members[i]);
}

static bool is_present(struct sync *sync, const struct address *address)
{
	FOR_EACH_PEER(peer, sync)
		if (address_equal(&peer->address, address))
			return peer->in.has_directory;
	return false;
}

void guests_amend(struct sync *sync, struct config *desired)
{
	FOR_EACH_PEER(peer, sync)
		for (size_t i = 0; i < peer->in.directory.service_count; i++)
			add_guests_of(peer->in.services[i], desired);
	for (size_t i = 0; i < sync->guests.count; i++) {
		const struct guest *guest = sync->guests.items[i];
		struct config_service *service = config_find_service(desired, guest->key.service);

		if (service && !guest->spent && !is_present(sync, &guest->from) &&
		    !config_find_endpoint(service, &guest->key.endpoint))
			add_guest(desired, service, &guest->member);
	}
}

static void note_listed(struct peer *peer, const struct peer_service *theirs)
{
	const struct config_service *service = &peer->sync->config->services[theirs->own];

	for (size_t i = 0; i < theirs->head.member_count; i++) {
		const struct message_member *member = &theirs->members[i];
		struct guest *guest;

		if (member->role == MEMBER_GUEST || theirs->backends[i] == RING_NOBODY ||
		    !service->backends[theirs->backends[i]].guest ||
		    !(guest = obtain_guest(peer->sync, service->name, member)))
			continue;
		if (!guest->from.family || (member->role == MEMBER_OWN && !guest->listed)) {
			peer->sync->unsaved |= !address_equal(&guest->from, &peer->address);
			guest->from = peer->address;
		}
		guest->listed = true;
	}
}

static void review_guest(struct sync *sync, size_t service, size_t backend, struct guest *guest)
{
	bool present = is_present(sync, &guest->from), was_orphan = guest->orphan;
	struct drain_outlook outlook;

	flow_drain_outlook(sync->host.dataplane, service, backend, &outlook);
	guest->in_force = true;
	if (present || outlook.wait != DRAIN_EMPTY || !guest->needed_at)
		guest->needed_at = clock_now_ms();
	guest->spent = clock_now_ms() - guest->needed_at > EMPTY_FOR_MS;
	guest->orphan = !present && !guest->spent;
	sync->reconcile_due |= guest->orphan != was_orphan || (!guest->listed && !guest->orphan);
}

static bool stays(void *item, void *context)
{
	struct guest *guest = item;
	struct sync *sync = context;

	if (guest->in_force) {
		guest->in_force = guest->listed = false;
		return true;
	}
	sync->unsaved = true;
	free(guest);
	return false;
}

void guests_review(struct sync *sync)
{
	FOR_EACH_PEER(peer, sync)
		for (size_t i = 0; i < peer->in.directory.service_count; i++) {
			const struct peer_service *theirs = peer_service_at(peer, i);

			if (theirs && theirs->own >= 0)
				note_listed(peer, theirs);
		}
	for (size_t i = 0; i < sync->service_count; i++) {
		const struct config_service *service = &sync->config->services[i];

		for (size_t j = service->backend_count; j-- > 0 && service->backends[j].guest;) {
			struct guest *guest = find_guest(sync, service, &service->backends[j]);

			if (guest)
				review_guest(sync, i, j, guest);
			else
				sync->reconcile_due = true;
		}
	}
	item_set_retain(&sync->guests, stays, sync);
}

enum member_role guests_role(const struct sync *sync, const struct config_service *service,
			     const struct config_backend *backend)
{
	const struct guest *guest;

	if (!backend->guest)
		return MEMBER_OWN;
	guest = find_guest(sync, service, backend);
	return guest && guest->orphan ? MEMBER_ORPHAN : MEMBER_GUEST;
}

static json_t *hex_of(const uint8_t *bytes, size_t size)
{
	char text[3 * CONFIG_QUIC_ID_SIZE + 1] = "";

	if (size)
		OPENSSL_buf2hexstr_ex(text, sizeof(text), NULL, bytes, size, ':');
	return json_string(text);
}

/* Returns how many bytes the field has. */
static size_t read_hex(const json_t *object, const char *key, uint8_t *bytes, size_t room)
{
	size_t size = 0;

	return OPENSSL_hexstr2buf_ex(bytes, room, &size, json_field_text(object, key), ':') ? size
											    : 0;
}

json_t *guests_save(const struct sync *sync)
{
	json_t *saved = json_array();

	for (size_t i = 0; i < sync->guests.count; i++) {
		const struct guest *guest = sync->guests.items[i];
		const struct message_member *member = &guest->member;

		json_array_append_new(
			saved,
			json_pack("{s:s, s:s, s:s, s:o, s:o}", "service", guest->key.service,
				  "backend",
				  ENDPOINT_TEXT(&member->endpoint.address, member->endpoint.port),
				  "from", ADDRESS_TEXT(&guest->from), "mac",
				  hex_of(member->mac, member->has_mac ? sizeof(member->mac) : 0),
				  "quic_id", hex_of(member->quic_id, member->quic_id_size)));
	}
	return saved;
}

void guests_restore(struct sync *sync, const json_t *saved)
{
	for (size_t i = 0; i < json_array_size(saved); i++) {
		const json_t *entry = json_array_get(saved, i);
		struct message_member member = { 0 };
		struct address from;
		struct guest *guest;

		if (endpoint_parse(json_field_text(entry, "backend"), &member.endpoint) ||
		    address_parse(json_field_text(entry, "from"), &from))
			continue;
		member.has_mac = read_hex(entry, "mac", member.mac, sizeof(member.mac));
		member.quic_id_size =
			read_hex(entry, "quic_id", member.quic_id, sizeof(member.quic_id));
		guest = obtain_guest(sync, json_field_text(entry, "service"), &member);
		if (guest) {
			guest->from = from;
			guest->orphan = true;
		}
	}
}
