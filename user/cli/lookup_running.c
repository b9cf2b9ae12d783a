#include "cli/lookup_running.h"

#include <stdio.h>
#include <string.h>

#include "control/control.h"

static const char *text_of(const json_t *reply, const char *key, const char *standard)
{
	return json_string_value(json_object_get(reply, key)) ?: standard;
}

static const char *reason(const char *by)
{
	if (!strcmp(by, "record"))
		return "by its record";
	if (!strcmp(by, "persistence"))
		return "as a persistent client";
	return strcmp(by, "watch") ? "by the table" : "if it was open before the last change";
}

static void print_text(const json_t *reply, const char *client)
{
	const char *backend = text_of(reply, "backend", "none"),
		   *new = text_of(reply, "new_backend", "none");

	printf("%7d  %s  %s  %s", (int)json_integer_value(json_object_get(reply, "slot")), backend,
	       client, reason(text_of(reply, "by", "")));
	if (strcmp(backend, new))
		printf("; a new connection goes to %s", new);
	putchar('\n');
}

/* The members of an answer from a file, and the daemon's own beside them. */
static int print_json(json_t *reply, const char *client)
{
	json_t *answer = json_pack("{sO* s[s*] ss}", "slot", json_object_get(reply, "slot"),
				   "backends", text_of(reply, "backend", NULL), "client", client);

	json_object_update_missing(answer, reply);
	return cli_print_json(answer);
}

static int ask(const struct cli_args *args, const char *text)
{
	struct endpoint client;
	json_t *reply = NULL;
	int status;

	if (endpoint_parse(text, &client) || !client.port)
		return cli_misuse(args,
				  "--client \"%s\" is not an address and a port, such as "
				  "198.51.100.7:40000 or [2001:db8::7]:40000",
				  text);
	address_unmap(&client.address);
	status = cli_ask(args,
			 json_pack("{ss so ss}", "command", "lookup", "service",
				   control_text(args->operands[0]), "client",
				   ENDPOINT_TEXT(&client.address, client.port)),
			 &reply);
	if (!status && cli_has(args, &cli_json_option))
		status = print_json(reply, text);
	else if (!status)
		print_text(reply, text);
	json_decref(reply);
	return status;
}

int lookup_running(const struct cli_args *args, const struct cli_option *client_option)
{
	const char *text;
	int status = 0;

	for (size_t n = 0; !status && (text = cli_nth(args, client_option, n)); n++)
		status = ask(args, text);
	return status;
}

void lookup_hint(const struct cli_args *args)
{
	if (control_has_daemon(args->run_dir))
		fputs("note: this answer is from the file; the running daemon also knows health, "
		      "drains and open flows: use --running with --client\n",
		      stderr);
}
