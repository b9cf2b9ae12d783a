#include "cli/drain_wait.h"

#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "lib/clock.h"
#include "lib/text.h"

enum {
	POLL_MICROSECONDS = 100000,
	NEWS_MS = 1000,     /* between two lines of progress */
	REMINDER_MS = 30000 /* between two that say the same */
};

struct waiting {
	const struct drain_terms *terms;
	int64_t start, heard; /* the second is when the backend last had a packet */
	json_int_t packets;
	char said[160];
	int64_t said_at;
};

static bool waits_for(const json_t *outlook, const char *what)
{
	return !strcmp(json_field_text(outlook, "waits_for"), what);
}

const char *drain_describe(const json_t *outlook, char text[160])
{
	static const char *const phrases[][2] = {
		{ "table", "the table to give it no new connections" },
		{ "count", "its connections to be counted" },
		{ "watch",
		  "idle connections from before the drain, which cannot be seen until they send" },
		{ "unrecorded", "QUIC connections, which leave no record" },
	};
	json_int_t flows = json_field_number(outlook, "flows"),
		   clients = json_field_number(outlook, "clients");

	snprintf(text, 160, "nothing");
	if (waits_for(outlook, "flows"))
		snprintf(text, 160, "%lld open connection%s", flows, plural(flows));
	if (waits_for(outlook, "clients"))
		snprintf(text, 160, "%lld persistent client%s", clients, plural(clients));
	for (size_t i = 0; i < sizeof(phrases) / sizeof(*phrases); i++)
		if (waits_for(outlook, phrases[i][0]))
			snprintf(text, 160, "%s", phrases[i][1]);
	return text;
}

/* "14:05:09, in 12 min". */
static const char *format_end(double seconds, char text[64])
{
	time_t end = time(NULL) + (time_t)seconds + 1;
	size_t length = strftime(text, 32, seconds < 12 * 3600 ? "%T" : "%F %T", localtime(&end));

	snprintf(text + length, 64 - length, ", in %s", SECONDS_TEXT(seconds));
	return text;
}
#define END_TEXT(seconds) format_end(seconds, (char[64]){ 0 })

static double seconds_left(const json_t *outlook)
{
	return json_number_value(json_object_get(outlook, "left"));
}

static void show_progress(struct waiting *waiting, const json_t *outlook)
{
	const struct drain_terms *terms = waiting->terms;
	bool for_quiet = !terms->until_closed || waits_for(outlook, "nothing");
	int64_t now = clock_now_ms();
	double left = for_quiet ? (double)(waiting->heard + terms->quiet_ms - now) / 1e3
				: seconds_left(outlook);
	char what[sizeof(waiting->said)];

	if (for_quiet)
		snprintf(what, sizeof(what), "%s without a packet, with %lld open on record",
			 SECONDS_TEXT(terms->quiet_ms / 1e3), json_field_number(outlook, "flows"));
	else
		drain_describe(outlook, what);
	if (*waiting->said &&
	    now - waiting->said_at < (strcmp(what, waiting->said) ? NEWS_MS : REMINDER_MS))
		return;
	if (left > 0)
		fprintf(stderr, "%s: waiting for %s; if no packet comes, until %s\n",
			terms->backend, what, END_TEXT(left));
	else
		fprintf(stderr, "%s: waiting for %s\n", terms->backend, what);
	memcpy(waiting->said, what, sizeof(what));
	waiting->said_at = now;
}

static int conclude(const struct drain_terms *terms, const json_t *outlook)
{
	if (waits_for(outlook, "nothing"))
		fprintf(stderr,
			"%s is empty: its connections have closed, or been idle past "
			"idle_timeout\n",
			terms->backend);
	else
		fprintf(stderr,
			"%s has had no packet for %s, but idle connections may still be open; "
			"--until-closed would wait for %s\n",
			terms->backend, SECONDS_TEXT(terms->quiet_ms / 1e3), DRAIN_TEXT(outlook));
	return 0;
}

static int time_out(const struct drain_terms *terms, const json_t *outlook)
{
	if (terms->until_closed && !waits_for(outlook, "nothing"))
		return cli_fail("%s is still in use after %s, or may be; it keeps draining, and "
				"waits for %s; if no packet comes, until %s",
				terms->backend, terms->timeout_text, DRAIN_TEXT(outlook),
				END_TEXT(seconds_left(outlook)));
	return cli_fail(
		"%s is still in use after %s, with %lld open flows on record; it keeps draining",
		terms->backend, terms->timeout_text, json_field_number(outlook, "flows"));
}

/* An exit status, or -1 to go on. */
static int judge(struct waiting *waiting, const json_t *outlook)
{
	const struct drain_terms *terms = waiting->terms;
	int64_t now = clock_now_ms();

	if (!json_object_get(outlook, "waits_for")) {
		fprintf(stderr, "%s has been removed\n", terms->backend);
		return 0;
	}
	if (!json_is_true(json_object_get(outlook, "draining")))
		return cli_fail("%s has been enabled again", terms->backend);
	if (json_field_number(outlook, "packets") != waiting->packets) {
		waiting->packets = json_field_number(outlook, "packets");
		waiting->heard = now;
	}
	if (now - waiting->heard >= terms->quiet_ms &&
	    (!terms->until_closed || waits_for(outlook, "nothing")))
		return conclude(terms, outlook);
	if (terms->timeout_ms && now - waiting->start >= terms->timeout_ms)
		return time_out(terms, outlook);
	if (!terms->until_closed || !waits_for(outlook, "count"))
		show_progress(waiting, outlook);
	return -1;
}

int drain_wait(const struct cli_args *args, const struct drain_terms *terms)
{
	struct waiting waiting = { .terms = terms, .start = clock_now_ms(), .packets = -1 };

	for (;; usleep(POLL_MICROSECONDS)) {
		json_t *outlook;
		int status;

		if (cli_ask(args,
			    json_pack("{ss ss ss}", "command", "backend outlook", "service",
				      terms->service, "address", terms->backend),
			    &outlook))
			return EXIT_FAILURE;
		status = judge(&waiting, outlook);
		json_decref(outlook);
		if (status >= 0)
			return status;
	}
}
