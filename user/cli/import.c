/* `import ipvs` and `import keepalived`. The configuration goes to standard output, and the notes
 * to standard error and, so that they stay with it, into its opening comment. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"
#include "dataplane/dataplane.h"
#include "import/import.h"
#include "lib/text.h"

#define DETAILS                                                                                    \
	"FILE may be - for standard input. Each line that is left out, or that will behave\n"      \
	"differently, is named on standard error and in a comment of the result.\n"                \
	"Add `interfaces` to the result before you run it."

static const struct cli_option strict_option = { "strict", 0, NULL,
						 "fail if any line is left out" };
static const struct cli_option config_id_option = { "config-id", 0, "ID",
						    "read the lines that are marked @ID" };

static const char *const kind_words[] = {
	[NOTE_LEFT_OUT] = "left out", [NOTE_CHANGED] = "changed"
};
static const char *const kind_names[] = {
	[NOTE_LEFT_OUT] = "left_out", [NOTE_CHANGED] = "changed"
};

/* A file's name may hold any byte, but a comment and a JSON string may not. */
static char *printable(const char *name)
{
	struct error err;
	char *text = NULL;

	text_decode(name, name, strlen(name), &text, &err);
	for (char *at = text; at && (at = strchr(at, '\n'));)
		*at = ' ';
	return text;
}

static void print_notes(FILE *to, const char *prefix, const struct import *import)
{
	for (const struct note *n = import->notes; n < import->notes + import->note_count; n++) {
		char *file = printable(n->place.file);

		fprintf(to, "%s%s:%u: %s: %s", prefix, file ?: "", n->place.line,
			kind_words[n->kind], n->text);
		if (n->folded)
			fprintf(to, " (and %zu more like this)", n->folded);
		fputc('\n', to);
		free(file);
	}
}

static json_t *report(const struct import *import)
{
	json_t *notes = json_array();

	for (const struct note *n = import->notes; n < import->notes + import->note_count; n++) {
		char *file = printable(n->place.file);

		json_array_append_new(notes,
				      json_pack("{ss si ss ss sI}", "file", file ?: "", "line",
						(int)n->place.line, "kind", kind_names[n->kind],
						"text", n->text, "folded", (json_int_t)n->folded));
		free(file);
	}
	return json_pack("{ss? so}", "config", import->yaml, "notes", notes);
}

static int judge(const struct cli_args *args, const struct import *import, const char *what)
{
	size_t left_out = 0;

	for (size_t i = 0; i < import->note_count; i++)
		left_out += import->notes[i].kind == NOTE_LEFT_OUT;
	if (!import->yaml)
		return cli_fail("%s: has no %s that carries over", args->operands[0], what);
	if (left_out && cli_has(args, &strict_option))
		return cli_fail("%s: not everything carries over; mend the lines above, or leave "
				"out --strict",
				args->operands[0]);
	return 0;
}

static int present(const struct cli_args *args, const struct import *import, const char *what)
{
	int status;

	if (import->code)
		return cli_fail("%s", import->error.text);
	print_notes(stderr, "", import);
	status = judge(args, import, what);
	if (cli_has(args, &cli_json_option))
		return cli_print_json(report(import)) ?: status;
	if (status)
		return status;
	print_notes(stdout, "# ", import);
	printf("%s# Name the interfaces that face the clients%s:\n# interfaces: [eth0]\n%s",
	       import->note_count ? "\n" : "",
	       import->translates ? ", and those that NAT's replies arrive on" : "", import->yaml);
	return 0;
}

static int run_import(const struct cli_args *args)
{
	const struct import_options options = { .config_id = cli_value(args, &config_id_option) };
	bool is_ipvs = args->command == &command_import_ipvs;
	const char *path = args->operands[0];
	struct import import = { .check = dataplane_check };
	char *text;
	int status;

	if (text_load(path, &text, &import.error))
		return cli_fail("%s", import.error.text);
	if (is_ipvs)
		import_ipvs(&import, path, text);
	else
		import_keepalived(&import, path, text, &options);
	status = present(args, &import, is_ipvs ? "service (-A rule)" : "virtual_server");
	import_free(&import);
	free(text);
	return status;
}

const struct cli_command command_import_ipvs = {
	.name = "import ipvs",
	.operands = "FILE",
	.least = 1,
	.most = 1,
	.summary = "Print the configuration for the output of `ipvsadm -Sn` or `-Ln`",
	.details = DETAILS,
	.options = (const struct cli_option *const[]){ &strict_option, &cli_json_option, NULL },
	.run = run_import,
};

const struct cli_command command_import_keepalived = {
	.name = "import keepalived",
	.operands = "FILE",
	.least = 1,
	.most = 1,
	.summary = "Print the configuration for the virtual servers of keepalived.conf",
	.details = DETAILS,
	.options = (const struct cli_option *const[]){ &config_id_option, &strict_option,
						       &cli_json_option, NULL },
	.run = run_import,
};
