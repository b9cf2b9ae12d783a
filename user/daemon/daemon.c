/* The daemon's start, its clock and signals, and its end. */
#include <errno.h>
#include <signal.h>

#include "daemon/notify.h"
#include "daemon/state.h"
#include "lib/clock.h"
#include "lib/log.h"

enum {
	NEXT_VERDICT_MS = 500,
	FIRST_VERDICTS_MS = 2000,
};

enum loop_event {
	ON_TICK,
	ON_HUP,
	ON_TERM,
	ON_INT,
	LOOP_EVENTS
};

struct loop {
	struct daemon daemon;
	struct event *events[LOOP_EVENTS];
};

static void on_tick(int fd, short what, void *context)
{
	struct daemon *daemon = &((struct loop *)context)->daemon;

	(void)fd, (void)what;
	daemon->ticks++;
	log_flush_repeats();
	if (parts_tick(daemon) || (daemon->stale && daemon_second_has_passed(daemon)))
		daemon_refresh(daemon);
}

static int on_request(void *daemon, const struct request *request, struct control_reply *reply,
		      struct error *err)
{
#define REQUEST_HANDLER(constant, handler, ...) request_##handler,
	static request_handler *const handlers[REQUEST_COUNT] = { REQUESTS(REQUEST_HANDLER) };

	return handlers[request->command](daemon, request, reply, err);
}

static void on_signal(int number, short what, void *context)
{
	struct daemon *daemon = &((struct loop *)context)->daemon;
	struct error logged;

	(void)what;
	if (number == SIGHUP)
		daemon_reload(daemon, NULL, &logged);
	else
		event_base_loopbreak(daemon->base);
}

static int add_events(struct loop *loop, struct error *err)
{
	const struct timeval tick = { .tv_usec = DATAPLANE_TICK_MS * 1000L };
	struct event_base *base = loop->daemon.base;

	loop->events[ON_TICK] = event_new(base, -1, EV_PERSIST, on_tick, loop);
	loop->events[ON_HUP] = evsignal_new(base, SIGHUP, on_signal, loop);
	loop->events[ON_TERM] = evsignal_new(base, SIGTERM, on_signal, loop);
	loop->events[ON_INT] = evsignal_new(base, SIGINT, on_signal, loop);
	for (int i = 0; i < LOOP_EVENTS; i++)
		if (!loop->events[i] || event_add(loop->events[i], i == ON_TICK ? &tick : NULL))
			return error_system(err, -ENOMEM, "cannot start the event loop");
	return 0;
}

static void log_for_libevent(int severity, const char *message)
{
	log_event(severity >= EVENT_LOG_WARN ? LOG_WARNING : LOG_INFO, "%s", message);
}

/* The control socket comes first, so that commands wait for a daemon that is reading a long file.
 * A fault in the file is still the one to report. */
static int open_folders_and_file(struct daemon *daemon, struct error *err)
{
	const struct daemon_options *options = &daemon->options;
	struct error unlocked;
	int locking = folders_lock_run(options->run_dir, &daemon->locks, &unlocked)
			      ?: control_new(daemon->base, options->run_dir, on_request, daemon,
					     &daemon->control, &unlocked);
	int result = daemon_load_file(options->config_path, &daemon->file, err);

	if (!result && locking)
		*err = unlocked;
	return result ?: locking ?: folders_lock_pin(options->pin_dir, &daemon->locks, err);
}

static int open_parts(struct daemon *daemon, struct error *err)
{
	const struct dataplane_options pinned = { .pin_dir = daemon->options.pin_dir,
						  .sends_pieces = true };

	event_set_log_callback(log_for_libevent);
	daemon->base = event_base_new();
	if (!daemon->base) {
		error_system(err, -ENOMEM, "cannot start the event loop");
		return -ENOMEM;
	}
	return open_folders_and_file(daemon, err) ?: dataplane_open(&pinned, &daemon->dataplane, err) ?: parts_start(daemon, err);
}

static size_t missing_verdicts(const struct daemon *daemon, const struct config *followed)
{
	struct health_verdict verdict;
	size_t count = 0;

	for (size_t i = 0; i < followed->service_count; i++)
		for (size_t j = 0; j < followed->services[i].backend_count; j++) {
			health_verdict(daemon->health, i, j, &verdict);
			count += verdict.health == HEALTH_UNKNOWN;
		}
	return count;
}

/* Goes on for as long as verdicts keep coming. A change in etcd may be put in force meanwhile. */
static void await_verdicts(struct daemon *daemon, const struct config *config)
{
	const struct timeval step = { .tv_usec = 5000 };
	int64_t start = clock_now_ms(), heard = start;
	size_t missing = missing_verdicts(daemon, config);

	while (missing && clock_now_ms() - heard < NEXT_VERDICT_MS &&
	       clock_now_ms() - start < FIRST_VERDICTS_MS) {
		size_t before = missing;

		event_base_loopexit(daemon->base, &step);
		event_base_dispatch(daemon->base);
		missing = missing_verdicts(daemon, daemon->config ?: config);
		if (missing != before)
			heard = clock_now_ms();
	}
}

/* So that the first flows are spread over all backends, and not given to the quickest, and each
 * table is built once. Whatever fails here is reported when the configuration is put in force. */
static void probe_before_first_tables(struct daemon *daemon)
{
	struct config *config;
	struct error ignored;

	if (daemon_desire(daemon, &config, &ignored))
		return;
	if (!daemon_follow(daemon, config, &ignored))
		await_verdicts(daemon, config);
	config_free(config);
}

static int attach_interfaces(struct daemon *daemon, struct error *err)
{
	int result = interfaces_prepare(&daemon->interfaces, NULL, daemon->file, err);

	if (result) {
		interfaces_undo(&daemon->interfaces);
		return result;
	}
	interfaces_commit(&daemon->interfaces, NULL, daemon->file);
	daemon_refresh(daemon);
	return 0;
}

static int start_forwarding(struct daemon *daemon, struct error *err)
{
	bool cold = !dataplane_has_state(daemon->dataplane);
	int result;

	if (cold) {
		health_forget(daemon->health);
		daemon_replay_history(daemon);
		probe_before_first_tables(daemon);
	} else {
		log_event(LOG_INFO, "adopting what is pinned in %s", daemon->options.pin_dir);
	}
	result = daemon_reconcile_with_new_fleet(daemon, err);
	if (!result)
		result = attach_interfaces(daemon, err);
	if (result && cold && !daemon->interfaces.link_count)
		dataplane_unpin(daemon->options.pin_dir);
	return result;
}

static void close_parts(struct loop *loop)
{
	struct daemon *daemon = &loop->daemon;

	for (int i = 0; i < LOOP_EVENTS; i++)
		if (loop->events[i])
			event_free(loop->events[i]);
	control_free(daemon->control);
	parts_stop(daemon);
	dataplane_close(daemon->dataplane);
	folders_unlock(&daemon->locks);
	config_free(daemon->config);
	config_free(daemon->file);
	if (daemon->base)
		event_base_free(daemon->base);
}

static void serve(struct loop *loop)
{
	const struct config *config = loop->daemon.config;

	if (!loop->daemon.interfaces.link_count)
		log_event(LOG_WARNING, "no interface is attached; list one under `interfaces`, or "
				       "run `ringlb attach IFACE`");
	log_event(LOG_NOTICE, "ringlb " RINGLB_VERSION " is ready, with %zu service%s",
		  config->service_count, config->service_count == 1 ? "" : "s");
	control_start(loop->daemon.control);
	notify_ready();
	event_base_dispatch(loop->daemon.base);
	daemon_mend_folders(&loop->daemon);
	notify_stopping();
	log_event(LOG_NOTICE, "stopping; forwarding goes on until `ringlb detach`");
}

/* A SIGHUP during the start waits for its end. */
static void hold_hangups(int how)
{
	sigset_t hangup;

	sigemptyset(&hangup);
	sigaddset(&hangup, SIGHUP);
	sigprocmask(how, &hangup, NULL);
}

int daemon_run(const struct daemon_options *options, struct error *err)
{
	struct loop loop = { .daemon = { .options = *options, .locks = { -1, -1 } } };
	struct daemon *daemon = &loop.daemon;
	int result;

	signal(SIGPIPE, SIG_IGN);
	hold_hangups(SIG_BLOCK);
	result = open_parts(daemon, err) ?: start_forwarding(daemon, err) ?: add_events(&loop, err);
	if (!result) {
		hold_hangups(SIG_UNBLOCK);
		serve(&loop);
	}
	close_parts(&loop);
	return result;
}
