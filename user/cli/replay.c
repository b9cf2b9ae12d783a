/* `replay`: runs a recording through the XDP program. Every input is checked before the output is
 * opened, so a mistake on the command line loses no file. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/commands.h"
#include "replay/progress.h"
#include "replay/report.h"

static const struct cli_option write_option = {
	"write", 'w', "OUT", "write the frames that would be sent as a pcap; - is standard output"
};
static const struct cli_option change_option = {
	"change", 0, "N:FILE", "apply FILE as a reload would, just before packet N; repeats"
};

struct session {
	const struct cli_args *args;
	const char *name, *out_path;
	int fd;
	struct replay_plan plan;
	struct recording *recording;
	struct replay *replay;
	struct pcap_writer *writer;
};

static volatile sig_atomic_t interrupted, recording_fd, null_fd;

static bool is_standard(const char *path)
{
	return path && !strcmp(path, "-");
}

static int parse_change(const struct cli_args *args, const char *text, struct replay_change *out)
{
	const char *colon = strchr(text, ':');
	char number[32];

	if (!colon || !colon[1])
		return cli_misuse(args, "--change \"%s\" is not N:FILE, such as 100:new.yaml",
				  text);
	snprintf(number, sizeof(number), "%.*s", (int)(colon - text), text);
	*out = (struct replay_change){ .path = colon + 1 };
	return cli_number(args, "the packet of --change", number, 1, INT64_MAX, &out->before);
}

/* Sorts by packet; changes before the same packet keep the order given. */
static int parse_changes(const struct cli_args *args, struct replay_plan *plan)
{
	plan->changes = calloc(args->given_count + 1, sizeof(*plan->changes));
	if (!plan->changes)
		return cli_fail("out of memory");
	for (const struct cli_given *given = args->given; given < args->given + args->given_count;
	     given++) {
		struct replay_change change = { 0 };
		size_t at = plan->change_count;

		if (given->option != &change_option)
			continue;
		if (at == REPLAY_MAX_CHANGES)
			return cli_misuse(args, "more than %d changes", REPLAY_MAX_CHANGES);
		if (parse_change(args, given->value, &change))
			return EXIT_USAGE;
		for (; at && plan->changes[at - 1].before > change.before; at--)
			plan->changes[at] = plan->changes[at - 1];
		plan->changes[at] = change;
		plan->change_count++;
	}
	return 0;
}

/* Loads the file as if -c had named it. */
static int load_change(struct replay_change *change)
{
	struct cli_given given = { &cli_config_option, change->path };

	return cli_load_config(&(struct cli_args){ .given = &given, .given_count = 1 },
			       &change->config);
}

static int load_plan(const struct cli_args *args, struct replay_plan *plan)
{
	int status = parse_changes(args, plan) ?: cli_load_config(args, &plan->config);

	for (size_t i = 0; !status && i < plan->change_count; i++)
		status = load_change(&plan->changes[i]);
	return status;
}

static int open_recording(struct session *session)
{
	const char *path = session->args->operands[0];
	struct error err;

	session->name = is_standard(path) ? "standard input" : path;
	session->fd = is_standard(path) ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
	if (session->fd < 0)
		return cli_fail("%s: cannot open: %s", session->name, strerror(errno));
	if (isatty(session->fd))
		return cli_misuse(session->args, "%s is a terminal; pipe a recording into it",
				  session->name);
	if (recording_open(session->name, &(struct input_source){ .fd = session->fd },
			   &session->recording, &err))
		return cli_fail("%s", err.text);
	return 0;
}

static bool same_file(const struct stat *a, const struct stat *b)
{
	return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

static bool is_at(const struct stat *file, const char *path)
{
	struct stat other;

	return !stat(path, &other) && same_file(file, &other);
}

static bool output_is_an_input(const struct session *session)
{
	struct stat out, recording;

	if (is_standard(session->out_path) || stat(session->out_path, &out) ||
	    !S_ISREG(out.st_mode))
		return false;
	for (size_t i = 0; i < session->plan.change_count; i++)
		if (is_at(&out, session->plan.changes[i].path))
			return true;
	return is_at(&out, cli_config_path(session->args)) ||
	       (!fstat(session->fd, &recording) && same_file(&out, &recording));
}

static int check_output(const struct session *session)
{
	const struct cli_args *args = session->args;

	if (is_standard(session->out_path) && cli_has(args, &cli_json_option))
		return cli_misuse(args, "-w - and --json both need standard output");
	if (is_standard(session->out_path) && isatty(STDOUT_FILENO))
		return cli_misuse(args, "-w - writes a pcap; pipe it into `tcpdump -nr -`");
	if (session->out_path && output_is_an_input(session))
		return cli_misuse(args, "-w \"%s\" would overwrite an input; name another file",
				  session->out_path);
	return 0;
}

static int start(struct session *session)
{
	struct error err;

	if (replay_open(&session->plan, &session->replay, &err) ||
	    (session->out_path && pcap_writer_open(session->out_path, &session->writer, &err)))
		return cli_fail("%s", err.text);
	return 0;
}

/* Replacing the descriptor ends a read from a quiet pipe, also one that has yet to begin. */
static void interrupt(int number)
{
	interrupted = number;
	dup2(null_fd, recording_fd);
}

static void stop_on_signals(int fd)
{
	struct sigaction action = { .sa_handler = interrupt,
				    .sa_flags = SA_RESETHAND | SA_RESTART };

	recording_fd = fd;
	null_fd = open("/dev/null", O_RDONLY | O_CLOEXEC);
	sigaction(SIGINT, &action, NULL);
	sigaction(SIGTERM, &action, NULL);
}

static int run_record(struct session *session, const struct record *record, bool live,
		      struct error *err)
{
	int result = replay_record(session->replay, record, session->writer, err);

	return result || !session->writer || !live ? result
						   : pcap_writer_flush(session->writer, err);
}

/* Zero at the recording's end, and -ENODATA if that is inside a record. */
static int run_records(struct session *session, struct error *err)
{
	const struct tally *tally = replay_tally(session->replay);
	struct progress progress;
	struct record record;
	int result = 0;

	stop_on_signals(session->fd);
	progress_start(&progress, session->fd);
	while (!result && !interrupted &&
	       (result = recording_next(session->recording, &record, err)) > 0) {
		result = run_record(session, &record,
				    !progress.total && is_standard(session->out_path), err);
		progress_update(&progress, recording_consumed(session->recording), tally->packets);
	}
	progress_finish(&progress);
	if (interrupted)
		return error_set(err, -EINTR, "%s: interrupted after packet %" PRIu64,
				 session->name, tally->packets);
	return result;
}

static int report(const struct session *session, bool complete)
{
	const struct tally *tally = replay_tally(session->replay);
	int status = 0;

	if (cli_has(session->args, &cli_json_option))
		status = cli_print_json(report_to_json(tally, &session->plan, complete));
	else
		report_print(is_standard(session->out_path) ? stderr : stdout, tally,
			     &session->plan);
	fflush(stdout);
	report_warn(stderr, tally, &session->plan);
	return status;
}

static int run_and_report(struct session *session)
{
	struct error err, closing;
	int result = run_records(session, &err), status;
	int unwritten = pcap_writer_close(session->writer, &closing);

	status = report(session, !result);
	if (result == -ENODATA)
		fprintf(stderr, "warning: %s; the results end there\n", err.text);
	else if (result)
		return cli_fail("%s; the results end there", err.text);
	return unwritten ? cli_fail("%s", closing.text) : status;
}

static void release(struct session *session)
{
	replay_close(session->replay);
	recording_close(session->recording);
	if (session->fd >= 0)
		close(session->fd);
	for (size_t i = 0; i < session->plan.change_count; i++)
		config_free(session->plan.changes[i].config);
	free(session->plan.changes);
	config_free(session->plan.config);
}

static int replay(const struct cli_args *args)
{
	struct session session = { args, .out_path = cli_value(args, &write_option), .fd = -1 };
	int status = load_plan(args, &session.plan);

	if (!status)
		status = open_recording(&session);
	if (!status)
		status = check_output(&session);
	if (!status)
		status = start(&session);
	if (!status)
		status = run_and_report(&session);
	release(&session);
	return status;
}

const struct cli_command command_replay = {
	.name = "replay",
	.operands = "CAPTURE",
	.least = 1,
	.most = 1,
	.summary = "Run a recording through the XDP program, sending nothing",
	.details = "CAPTURE is pcap or pcapng, plain or gzip; - is standard input. Time is the\n"
		   "recording's, packets count from 1, and every backend is healthy. Needs root,\n"
		   "but no daemon, and does not touch one that is running.",
	.options = (const struct cli_option *const[]){ &cli_config_option, &write_option,
						       &change_option, &cli_json_option, NULL },
	.run = replay,
};
