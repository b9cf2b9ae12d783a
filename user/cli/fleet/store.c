#include "cli/fleet/store.h"

enum {
	PATIENCE_MS = 8000
};

int store_open(const struct cli_args *args, struct store *store)
{
	struct error err;
	int status;

	*store = (struct store){ 0 };
	status = cli_load_config(args, &store->file);
	if (status)
		return status;
	if (!store->file->etcd.endpoint_count)
		return cli_fail("%s: no etcd is named; add `etcd: {endpoints: [URL, ...]}`",
				cli_config_path(args));
	if (etcd_session_open(&store->session, &store->file->etcd, PATIENCE_MS, &err))
		return cli_fail("%s", err.text);
	return 0;
}

struct etcd_session *store_session(struct store *store)
{
	store->session.deadline = clock_now_ms() + PATIENCE_MS;
	return &store->session;
}

int store_read(struct store *store, const char *const *names)
{
	const char *prefix = store->session.prefix;
	struct error err;
	json_t *reply;

	if (etcd_session_read(store_session(store), "kv/txn", etcd_read_all(prefix, names, NULL),
			      &reply, &err))
		return cli_fail("%s", err.text);
	store->entries = etcd_entries(prefix, reply);
	json_decref(reply);
	return store->entries ? 0 : cli_fail("cannot read etcd's answer: out of memory");
}

void store_close(struct store *store)
{
	json_decref(store->entries);
	etcd_session_close(&store->session);
	config_free(store->file);
}
