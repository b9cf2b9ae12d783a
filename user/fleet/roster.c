#include "fleet/roster.h"

#include <string.h>

#include "fleet/membership.h"

bool roster_init(struct roster *roster, const json_t *saved)
{
	json_t *entries = json_object_get(saved, "entries"), *entry;
	struct error ignored;
	const char *name;

	*roster = (struct roster){
		.good = json_object(),
		.dependent = json_object(),
		.rejected = json_object(),
		.doubted = json_object(),
		.held = json_object(),
		.cluster = etcd_number(saved, "cluster"),
		.revision = etcd_number(saved, "revision"),
		.services_lost = json_is_true(json_object_get(saved, "services_lost")),
	};
	json_object_foreach(entries, name, entry)
		if (!strcmp(name, etcd_entry_name(entry) ?: "") &&
		    !membership_check(entry, &ignored))
			json_object_set(roster->good, name, entry);
	roster->proposed = json_incref(roster->good);
	return roster->good && roster->dependent && roster->rejected && roster->doubted &&
	       roster->held;
}

void roster_release(struct roster *roster)
{
	json_decref(roster->held);
	json_decref(roster->doubted);
	json_decref(roster->rejected);
	json_decref(roster->dependent);
	json_decref(roster->proposed);
	json_decref(roster->good);
}

json_t *roster_save(const struct roster *roster)
{
	return json_pack("{s:O,s:I,s:I,s:b}", "entries", roster->good, "cluster",
			 (json_int_t)roster->cluster, "revision", (json_int_t)roster->revision,
			 "services_lost", roster->services_lost);
}

static void replace(json_t **place, json_t *value)
{
	json_decref(*place);
	*place = value;
}

static json_t *rejection(json_t *entry, const char *why, int64_t retry)
{
	return json_pack("{s:O,s:o,s:I}", "entry", entry, "why", etcd_printable(why, strlen(why)),
			 "retry", (json_int_t)retry);
}

/* A new reference to the reason for passing over `entry`, or NULL if it counts. */
static json_t *objection(const struct roster *roster, const char *name, json_t *entry, int64_t now)
{
	json_t *known = json_object_get(roster->rejected, name);
	int64_t retry = etcd_number(known, "retry");
	struct error why;

	if (json_equal(entry, json_object_get(roster->good, name)))
		return NULL;
	if (json_equal(entry, json_object_get(known, "entry")) && (!retry || now < retry))
		return json_incref(known);
	return membership_check(entry, &why) ? rejection(entry, why.text, 0) : NULL;
}

static void admit_present(struct roster *roster, json_t *entries, int64_t now)
{
	json_t *rejected = json_object(), *entry;
	const char *name;

	json_object_foreach(entries, name, entry) {
		json_t *reason = objection(roster, name, entry, now);

		if (reason)
			json_object_set_new(rejected, name, reason);
		json_object_set(roster->proposed, name,
				reason ? json_object_get(roster->good, name) : entry);
	}
	replace(&roster->rejected, rejected);
}

/* The services that have a registered backend which takes new flows. */
static json_t *served_by(json_t *membership)
{
	json_t *served = json_object(), *entry;
	struct registration backend;
	struct error ignored;
	const char *name;

	json_object_foreach(membership, name, entry)
		if (!membership_read_backend(entry, &backend, &ignored) && backend.weight)
			json_object_set(served, backend.service, json_true());
	return served;
}

static int64_t hold_until(const struct roster *roster, const json_t *entry, const json_t *served,
			  int64_t now)
{
	const char *name = etcd_entry_name(entry);
	struct registration backend;
	struct error ignored;

	if (!json_is_true(json_object_get(entry, "leased")) ||
	    membership_read_backend(entry, &backend, &ignored))
		return 0;
	if (backend.weight && json_object_get(roster->dependent, backend.service) &&
	    !json_object_get(served, backend.service))
		return now + ROSTER_GRACE_MS;
	return etcd_number(roster->held, name)
		       ?: now + (now < etcd_number(roster->doubted, name) ? ROSTER_GRACE_MS
									  : ROSTER_SETTLE_MS);
}

static void hold_absent(struct roster *roster, const json_t *entries, int64_t now)
{
	json_t *served = served_by(roster->proposed), *held = json_object(), *entry;
	const char *name;

	json_object_foreach(roster->good, name, entry) {
		int64_t until =
			json_object_get(entries, name) ? 0 : hold_until(roster, entry, served, now);

		if (now < until) {
			json_object_set(roster->proposed, name, entry);
			json_object_set_new(held, name, json_integer(until));
		}
	}
	json_decref(served);
	replace(&roster->held, held);
}

static void doubt_leases(struct roster *roster, int64_t now)
{
	const char *name;
	json_t *entry;

	json_object_clear(roster->held);
	json_object_clear(roster->doubted);
	json_object_foreach(roster->good, name, entry)
		json_object_set_new(roster->doubted, name, json_integer(now + ROSTER_DOUBT_MS));
}

/* Revisions only grow, so a smaller one means a store that was wiped or restored. */
static bool is_another_store(const struct roster *roster, const struct mirror_view *view)
{
	return view->cluster != roster->cluster || view->revision < roster->revision;
}

/* Backends under a lease register again. Nobody will bring back those that were put by hand. */
static void keep_lost_backends(struct roster *roster, const json_t *entries, bool just_lost)
{
	const char *name;
	json_t *entry;

	json_object_foreach(roster->good, name, entry)
		if (strcmp(name, KEY_SERVICES) && !json_object_get(entries, name) &&
		    !json_is_true(json_object_get(entry, "leased")) &&
		    (just_lost || json_object_get(entry, "lost")))
			json_object_set_new(roster->proposed, name,
					    etcd_with(json_copy(entry), "lost", json_true()));
}

static void keep_lost_services(struct roster *roster, const struct mirror_view *view)
{
	json_t *services = json_object_get(roster->good, KEY_SERVICES);
	bool was_lost = roster->services_lost;

	if (!services || json_object_get(view->entries, KEY_SERVICES))
		roster->services_lost = false;
	else if (view->services_vanished || is_another_store(roster, view))
		roster->services_lost = true;
	if (roster->services_lost) {
		json_object_set(roster->proposed, KEY_SERVICES, services);
		keep_lost_backends(roster, view->entries, !was_lost);
	}
	roster->cluster = view->cluster;
	roster->revision = view->revision;
}

static bool pending(struct roster *roster)
{
	if (json_equal(roster->proposed, roster->good))
		replace(&roster->proposed, json_incref(roster->good));
	return roster->proposed != roster->good;
}

bool roster_propose(struct roster *roster, const struct mirror_view *view, int64_t now)
{
	json_t *proposed = json_object();

	if (!proposed)
		return false;
	replace(&roster->proposed, proposed);
	if (view->interrupted || is_another_store(roster, view))
		doubt_leases(roster, now);
	admit_present(roster, view->entries, now);
	hold_absent(roster, view->entries, now);
	keep_lost_services(roster, view);
	return pending(roster);
}

void roster_accept(struct roster *roster)
{
	replace(&roster->good, json_incref(roster->proposed));
}

static bool take_back(struct roster *roster, const char *name, const char *why, int64_t now)
{
	json_t *entry = json_object_get(roster->proposed, name);
	json_t *good = json_object_get(roster->good, name);
	struct error text;

	if (!entry || json_equal(entry, good))
		return false;
	error_set(&text, 0, "%s: cannot be applied: %s", name, why);
	json_object_set_new(roster->rejected, name,
			    rejection(entry, text.text, now + ROSTER_RETRY_MS));
	if (good)
		json_object_set(roster->proposed, name, good);
	else
		json_object_del(roster->proposed, name);
	return true;
}

bool roster_refuse(struct roster *roster, const char *why, int64_t now)
{
	const char *name;
	json_t *entry;
	bool taken = false;
	void *next;

	if (!pending(roster))
		return false;
	if (take_back(roster, KEY_SERVICES, why, now))
		return true;
	json_object_foreach_safe(roster->proposed, next, name, entry)
		taken |= take_back(roster, name, why, now);
	if (!taken)
		replace(&roster->proposed, json_incref(roster->good));
	return true;
}

void roster_fall_back(struct roster *roster, const json_t *earlier)
{
	json_t *proposed = json_copy(roster->proposed), *reason;
	const char *name;

	if (!proposed)
		return;
	json_object_foreach(roster->rejected, name, reason)
		if (!json_object_get(proposed, name))
			json_object_set(proposed, name, json_object_get(earlier, name));
	replace(&roster->proposed, proposed);
}

static int64_t sooner(int64_t a, int64_t b)
{
	return !a || (b && b < a) ? b : a;
}

int64_t roster_deadline(const struct roster *roster)
{
	int64_t deadline = 0;
	const char *name;
	json_t *value;

	json_object_foreach(roster->held, name, value)
		deadline = sooner(deadline, json_integer_value(value));
	json_object_foreach(roster->rejected, name, value)
		deadline = sooner(deadline, etcd_number(value, "retry"));
	return deadline;
}

json_t *roster_errors(const struct roster *roster)
{
	json_t *errors = json_array(), *reason;
	const char *name;

	if (roster->services_lost)
		json_array_append_new(errors,
				      json_string(KEY_SERVICES ": etcd has lost its data; "
							       "publish the services again"));
	json_object_foreach(roster->rejected, name, reason)
		json_array_append(errors, json_object_get(reason, "why"));
	return errors;
}

json_t *roster_held(const struct roster *roster)
{
	json_t *held = json_array(), *until;
	const char *name;

	json_object_foreach(roster->held, name, until)
		json_array_append_new(held, json_string(name + strlen(KEY_BACKENDS)));
	return held;
}
