/* The host's firewall, which balanced packets never reach. Its rules are read as its own tools
 * print them, since that covers every kind of match and set. */
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "doctor/checks.h"

enum {
	SHORTEST_PREFIX = 8, /* a shorter one is about no address in particular */
	QUOTED_BYTES = 160
};

struct watched {
	struct address address;
	const struct config_service *service;
	bool reported;
};

struct reading {
	struct doctor *doctor;
	struct item_set addresses; /* of struct watched, sorted */
	const char *tool;
	bool in_keepaliveds_table; /* whose rules guard the addresses that it moves */
};

static void report(struct reading *reading, struct watched *watched, const char *rule)
{
	struct findings *out = &reading->doctor->findings;

	if (watched->reported)
		return;
	watched->reported = true;
	finding(out, LEVEL_WARNING, "firewall", ADDRESS_TEXT(&watched->address),
		"%s has a rule that names it, and that does not apply to the packets of %s: %.*s",
		reading->tool, watched->service->name, QUOTED_BYTES, rule);
	finding_fix(out,
		    "ringlb reload  # after giving %s `allow`, `deny` or `rate_limit`, if the rule "
		    "is meant for it",
		    watched->service->name);
}

/* A prefix counts only as a destination: as a source, it may merely include the address. */
static void read_word(struct reading *reading, const char *word, bool destination, const char *rule)
{
	const struct item_set *set = &reading->addresses;
	struct prefix prefix;

	if (address_parse_prefix(word, &prefix) || prefix.length < SHORTEST_PREFIX ||
	    (!destination && prefix.length != 8 * address_size(&prefix.address)))
		return;
	for (size_t i = item_set_lower_bound(set, &prefix.address); i < set->count; i++) {
		struct watched *watched = set->items[i];

		if (!prefix_contains(&prefix, &watched->address))
			break;
		report(reading, watched, rule);
	}
}

static void read_line(struct reading *reading, char *line)
{
	char rule[QUOTED_BYTES + 1], *comment, *rest;
	bool destination = false;

	line += strspn(line, " \t");
	snprintf(rule, sizeof(rule), "%.*s", (int)strcspn(line, "\n"), line);
	if (!strncmp(line, "table ", strlen("table ")))
		reading->in_keepaliveds_table = strstr(line, " keepalived ");
	if (reading->in_keepaliveds_table || *line == '#')
		return;
	comment = strstr(line, " comment \"");
	if (comment)
		*comment = '\0';
	for (const char *word = strtok_r(line, " \t\n,{}", &rest); word;
	     word = strtok_r(NULL, " \t\n,{}", &rest)) {
		if (strpbrk(word, ".:"))
			read_word(reading, word, destination, rule);
		else
			destination = !strcmp(word, "daddr") || !strcmp(word, "-d");
	}
}

/* root's PATH may lack the folders of these tools. */
static pid_t start(char *const words[], int output)
{
	static const char *const folders[] = { "", "/usr/sbin/", "/sbin/" };
	posix_spawn_file_actions_t actions;
	pid_t child = -1;
	char path[64];

	if (posix_spawn_file_actions_init(&actions))
		return -1;
	posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
	posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
	for (size_t i = 0; child < 0 && i < sizeof(folders) / sizeof(*folders); i++) {
		snprintf(path, sizeof(path), "%s%s", folders[i], words[0]);
		if (posix_spawnp(&child, path, &actions, NULL, words, environ))
			child = -1;
	}
	posix_spawn_file_actions_destroy(&actions);
	return child;
}

static void read_lines(struct reading *reading, int fd)
{
	FILE *text = fdopen(fd, "r");
	char *line = NULL;
	size_t room = 0;

	if (!text) {
		close(fd);
		return;
	}
	while (getline(&line, &room, text) > 0)
		read_line(reading, line);
	free(line);
	fclose(text);
}

/* True if the tool ran and succeeded. */
static bool read_tool(struct reading *reading, char *const words[])
{
	int ends[2], status;
	pid_t child;

	if (pipe2(ends, O_CLOEXEC))
		return false;
	child = start(words, ends[1]);
	close(ends[1]);
	reading->tool = words[0];
	reading->in_keepaliveds_table = false;
	read_lines(reading, ends[0]);
	return child > 0 && waitpid(child, &status, 0) == child && !status;
}

/* The old tools would load their modules, so they are run only where those have tables. */
static bool has_tables(const char *path)
{
	FILE *names = fopen(path, "re");
	bool any = names && fgetc(names) != EOF;

	if (names)
		fclose(names);
	return any;
}

static bool read_rules(struct reading *reading)
{
	bool read = read_tool(reading, (char *[]){ "nft", "list", "ruleset", NULL });

	if (!read) {
		read = read_tool(reading, (char *[]){ "iptables-nft-save", NULL });
		read_tool(reading, (char *[]){ "ip6tables-nft-save", NULL });
	}
	if (has_tables("/proc/net/ip_tables_names"))
		read |= read_tool(reading, (char *[]){ "iptables-legacy-save", NULL });
	if (has_tables("/proc/net/ip6_tables_names"))
		read |= read_tool(reading, (char *[]){ "ip6tables-legacy-save", NULL });
	return read;
}

void doctor_check_firewall(struct doctor *doctor)
{
	struct reading reading = { doctor, .addresses.key_size = sizeof(struct address) };
	const struct config *config = doctor->config;
	bool read;

	for (size_t s = 0; s < config->service_count; s++)
		for (size_t a = 0; a < config->services[s].address_count; a++) {
			struct watched *watched = item_set_obtain(&reading.addresses,
								  &config->services[s].addresses[a],
								  sizeof(*watched));

			if (watched && !watched->service)
				watched->service = &config->services[s];
		}
	if (!reading.addresses.count)
		return;
	item_set_sort(&reading.addresses);
	read = doctor->privileged && read_rules(&reading);
	finding(&doctor->findings, LEVEL_NOTE, "firewall", "",
		"this host's firewall does not see balanced packets; `allow`, `deny` and `ringlb "
		"block` do%s",
		read ? "" : ". Its rules could not be read");
	item_set_clear(&reading.addresses, free);
}
