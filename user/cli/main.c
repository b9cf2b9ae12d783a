/* Finds the command, parses its arguments and prints help, all from the command table. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"

#define COMMAND_ENTRY(name) &command_##name,
static const struct cli_command *const commands[] = { COMMANDS(COMMAND_ENTRY) };
enum {
	COMMAND_COUNT = sizeof(commands) / sizeof(*commands)
};

static const struct cli_option run_dir_option = {
	"run-dir", 0, "DIR", "control socket and runtime changes ($RINGLB_RUN_DIR, /run/ringlb)"
};
static const struct cli_option pin_dir_option = {
	"pin-dir", 0, "DIR", "pinned links and maps ($RINGLB_PIN_DIR, /sys/fs/bpf/ringlb)"
};
static const struct cli_option help_option = { "help", 'h', NULL, "print this help" };
static const struct cli_option *const common_options[] = { &run_dir_option, &pin_dir_option,
							   &help_option, NULL };

static bool in_group(const struct cli_command *command, const char *word)
{
	size_t length = strlen(word);

	return !strncmp(command->name, word, length) && command->name[length] == ' ';
}

/* Lists the commands that start with `group`, or all of them. */
static void print_commands(FILE *to, const char *group)
{
	fprintf(to, "Usage: ringlb COMMAND [OPTION]...\n\nCommands:\n");
	for (size_t i = 0; i < COMMAND_COUNT; i++)
		if (!group || in_group(commands[i], group))
			fprintf(to, "  %-18s %s\n", commands[i]->name, commands[i]->summary);
	fprintf(to,
		"\n`ringlb COMMAND --help` describes one; `ringlb --version` names the release.\n");
}

static void print_options(const struct cli_option *const *options)
{
	for (; options && *options; options++) {
		const struct cli_option *option = *options;
		char letter[] = { '-', option->letter, ',', '\0' }, name[64];

		snprintf(name, sizeof(name), "--%s %s", option->name,
			 option->value ? option->value : "");
		printf("  %3s %-22s %s\n", option->letter ? letter : "", name, option->help);
	}
}

static void print_help(const struct cli_command *command)
{
	printf("Usage: ringlb %s [OPTION]...%s%s\n\n%s.\n", command->name,
	       command->operands ? " " : "", command->operands ? command->operands : "",
	       command->summary);
	if (command->details)
		printf("\n%s\n", command->details);
	printf("\nOptions:\n");
	print_options(command->options);
	print_options(common_options);
}

/* Matches --name, --name=VALUE, -x and -xVALUE, and sets `attached` to such a value. */
static const struct cli_option *find_option(const struct cli_option *const *options,
					    const char *word, const char **attached)
{
	for (; options && *options; options++) {
		size_t length = strlen((*options)->name);

		if (word[1] == (*options)->letter) {
			*attached = word[2] ? word + 2 : NULL;
			return *options;
		}
		if (word[1] == '-' && !strncmp(word + 2, (*options)->name, length) &&
		    (!word[2 + length] || word[2 + length] == '=')) {
			*attached = word[2 + length] ? word + 3 + length : NULL;
			return *options;
		}
	}
	return NULL;
}

/* Consumes the option at **words, and its value. */
static int parse_option(struct cli_args *args, char ***words)
{
	const char *word = **words, *value = NULL;
	const struct cli_option *option = find_option(args->command->options, word, &value);

	if (!option)
		option = find_option(common_options, word, &value);
	if (!option)
		return cli_misuse(args, "unknown option \"%s\"", word);
	if (!option->value && value)
		return cli_misuse(args, "--%s takes no value", option->name);
	if (option->value && !value) {
		value = *++*words;
		if (!value)
			return cli_misuse(args, "%s needs %s", word, option->value);
	}
	args->given[args->given_count++] = (struct cli_given){ option, value ? value : "" };
	return 0;
}

static bool is_option(const char *word)
{
	return word[0] == '-' && word[1] && (word[1] < '0' || word[1] > '9');
}

static int parse_words(struct cli_args *args, char **words)
{
	bool options_ended = false;

	for (; *words; words++) {
		if (options_ended || !is_option(*words))
			args->operands[args->operand_count++] = *words;
		else if (!strcmp(*words, "--"))
			options_ended = true;
		else if (parse_option(args, &words))
			return EXIT_USAGE;
	}
	return 0;
}

static const char *folder(const struct cli_args *args, const struct cli_option *option,
			  const char *variable, const char *standard)
{
	const char *value = cli_has(args, option) ? cli_value(args, option) : getenv(variable);

	return value && *value ? value : standard;
}

static int parse_and_run(struct cli_args *args, char **words)
{
	const struct cli_command *command = args->command;

	if (parse_words(args, words))
		return EXIT_USAGE;
	if (cli_has(args, &help_option)) {
		print_help(command);
		return 0;
	}
	if (args->operand_count < command->least)
		return cli_misuse(args, "expected %s", command->operands);
	if (args->operand_count > command->most)
		return cli_misuse(args, "unexpected argument \"%s\"",
				  args->operands[command->most]);
	args->run_dir = folder(args, &run_dir_option, "RINGLB_RUN_DIR", "/run/ringlb");
	args->pin_dir = folder(args, &pin_dir_option, "RINGLB_PIN_DIR", "/sys/fs/bpf/ringlb");
	return command->run(args);
}

/* Runs `command`, whose name is the `length` words from words[at]; the rest are its arguments. */
static int run_command(const struct cli_command *command, char **words, size_t count, size_t at,
		       size_t length)
{
	struct cli_args args = { .command = command,
				 .operands = calloc(count, sizeof(*args.operands)),
				 .given = calloc(count, sizeof(*args.given)) };
	int status;

	memmove(words + length, words, at * sizeof(*words));
	status = args.operands && args.given ? parse_and_run(&args, words + length)
					     : cli_fail("out of memory");
	free(args.given);
	free(args.operands);
	return status;
}

/* The folder options may also stand before the command. */
static size_t skip_folder_options(char **words, size_t count)
{
	const struct cli_option *option;
	const char *value;
	size_t at = 0;

	while (at < count && is_option(words[at]) &&
	       (option = find_option(common_options, words[at], &value)) && option->value)
		at += value ? 1 : 2;
	return at;
}

static bool asks_for_help(const char *word)
{
	return word && (!strcmp(word, "--help") || !strcmp(word, "-h") || !strcmp(word, "help"));
}

static int dispatch(char **words, size_t count)
{
	size_t at = skip_folder_options(words, count);
	const char *first = at < count ? words[at] : NULL, *second = first ? words[at + 1] : NULL;
	const char *group = NULL;

	if (first && (!strcmp(first, "--version") || !strcmp(first, "-V")))
		return puts("ringlb " RINGLB_VERSION) < 0;
	for (size_t i = 0; first && i < COMMAND_COUNT; i++) {
		if (!strcmp(commands[i]->name, first))
			return run_command(commands[i], words, count, at, 1);
		if (!in_group(commands[i], first))
			continue;
		group = first;
		if (second && !strcmp(commands[i]->name + strlen(first) + 1, second))
			return run_command(commands[i], words, count, at, 2);
	}
	if (asks_for_help(group ? second : first)) {
		print_commands(stdout, group);
		return 0;
	}
	if (group ? second : first)
		fprintf(stderr, "ringlb: unknown command \"%s%s%s\"\n\n", first, group ? " " : "",
			group ? second : "");
	print_commands(stderr, group);
	return EXIT_USAGE;
}

int main(int argc, char **argv)
{
	int status = dispatch(argv + 1, argc - 1);

	if ((fflush(stdout) || ferror(stdout)) && !status)
		return cli_fail("cannot write to standard output: %s", strerror(errno));
	return status;
}
