/* What all commands share. A command declares its options and help as data; main() parses the
 * command line against that, answers --help and refuses wrong usage. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stddef.h>

#include "config/config.h"
#include "lib/json_field.h"

enum {
	EXIT_USAGE = 2
};

struct cli_option {
	const char *name;  /* without dashes */
	char letter;       /* 0: none */
	const char *value; /* its name in the help, such as "FILE"; NULL for a flag */
	const char *help;
};

extern const struct cli_option cli_config_option, cli_json_option;

/* For a command that has no other option. */
extern const struct cli_option *const cli_json_only[];

struct cli_args;

struct cli_command {
	const char *name;     /* "status", or two words: "backend add" */
	const char *operands; /* for the help: "SERVICE ADDRESS" */
	size_t least, most;   /* operands */
	const char *summary;  /* one line */
	const char *details;  /* optional paragraphs for --help */
	/* Ends with NULL. --help, --run-dir and --pin-dir are accepted everywhere. */
	const struct cli_option *const *options;
	int (*run)(const struct cli_args *args); /* returns the exit status */
};

struct cli_given {
	const struct cli_option *option;
	const char *value;
};

struct cli_args {
	const struct cli_command *command;
	const char **operands;
	size_t operand_count;
	struct cli_given *given; /* in the order typed */
	size_t given_count;
	const char *run_dir, *pin_dir;
};

bool cli_has(const struct cli_args *args, const struct cli_option *option);
/* The last value given, or NULL. */
const char *cli_value(const struct cli_args *args, const struct cli_option *option);
/* The value of a repeated option's n-th use, from 0; NULL past the last. */
const char *cli_nth(const struct cli_args *args, const struct cli_option *option, size_t n);

/* Print to stderr, and return the exit status: 1 and 2. */
int cli_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
int cli_misuse(const struct cli_args *args, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* These return zero, or an exit status after saying what is wrong. `what` names the argument. */
int cli_number(const struct cli_args *args, const char *what, const char *text, uint64_t least,
	       uint64_t most, uint64_t *out);
/* The same for an option; `value` stays as it is if the option was not given. */
int cli_optional_number(const struct cli_args *args, const struct cli_option *option,
			uint64_t least, uint64_t most, uint64_t *value);
int cli_address(const struct cli_args *args, const char *what, const char *text,
		struct address *out);
int cli_prefix(const struct cli_args *args, const char *what, const char *text, struct prefix *out);
int cli_endpoint(const struct cli_args *args, const char *what, const char *text,
		 struct endpoint *out);
/* An option such as `--for 10m`, of at most `most` milliseconds; `value` stays if it is not given.
 */
int cli_optional_time(const struct cli_args *args, const struct cli_option *option, int64_t most,
		      int64_t *value);
int cli_load_config(const struct cli_args *args, struct config **out);
int cli_find_service(const struct config *config, const char *name, struct config_service **out);

const char *cli_config_path(const struct cli_args *args);

/* Prints one line and drops the reference. */
int cli_print_json(json_t *value);

/* Sends `request` to the daemon and drops the reference. The caller owns the reply, which is
 * optional. The protocol is in control/control.h. */
int cli_ask(const struct cli_args *args, json_t *request, json_t **reply);

/* The same for a change: prints the daemon's notices, and with --json its reply. */
int cli_tell(const struct cli_args *args, json_t *request);
/* That printing alone. Drops the reference; NULL is an empty reply. */
int cli_conclude(const struct cli_args *args, json_t *reply);

/* The same for a list. With --json it passes the lines on; else `print` gets each item. */
int cli_list(const struct cli_args *args, json_t *request,
	     void (*print)(const json_t *item, bool first));

/* "45 s", "3 min 20 s", "2 h 5 min", in storage that lasts to the end of the enclosing block. */
const char *cli_seconds(double seconds, char text[32]);
#define SECONDS_TEXT(seconds) cli_seconds(seconds, (char[32]){ 0 })
/* ADDRESS or ADDRESS:PORT, of a backend in `status`; in such storage too. */
const char *cli_backend_label(const json_t *backend, char text[ENDPOINT_TEXT_SIZE]);
#define BACKEND_LABEL(backend) cli_backend_label(backend, (char[ENDPOINT_TEXT_SIZE]){ 0 })
