#include "import/ipvs_listing.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "config/scalar.h"
#include "lib/text.h"

#define SPACES " \t"

__attribute__((format(printf, 2, 3))) static void append(struct ipvs_listing *listing,
							 const char *format, ...)
{
	size_t used = strlen(listing->rule);
	va_list args;

	va_start(args, format);
	vsnprintf(listing->rule + used, sizeof(listing->rule) - used, format, args);
	va_end(args);
}

static const char *next_word(char **rest)
{
	return strtok_r(NULL, SPACES, rest) ?: "";
}

/* ADDRESS:PORT SCHEDULER [(FLAGS)] [persistent N [mask M] [pe NAME]] [ops], or for the first word
 * MARK [IPv6] */
static void convert_service(struct ipvs_listing *listing, const char *option, char *rest)
{
	static const char *const words[] = { "persistent", "mask", "pe", "ops", NULL };
	static const char *const options[] = { "-p", "-M", "--pe", "-o" };
	const char *name = next_word(&rest), *word = next_word(&rest);
	bool ipv6 = !strcmp(word, "IPv6");

	snprintf(listing->service, sizeof(listing->service), "%s %.100s%s", option, name,
		 ipv6 ? " -6" : "");
	append(listing, "-A %s -s %s", listing->service, ipv6 ? next_word(&rest) : word);
	while (*(word = next_word(&rest))) {
		int index = scalar_keyword(word, words);

		if (*word == '(')
			append(listing, " -b %.*s", (int)strcspn(word + 1, ")"), word + 1);
		else
			append(listing, " %s", index < 0 ? word : options[index]);
	}
}

/* What --tun-info adds: TYPE[:PORT][:CHECKSUM], where the last is -c, +c or r+c. */
static void convert_tunnel(struct ipvs_listing *listing, const char *info)
{
	const char *rest = strchrnul(info, ':');
	size_t digits = *rest ? strspn(rest + 1, "0123456789") : 0;

	append(listing, " --tun-type %.*s", (int)(rest - info), info);
	if (digits)
		append(listing, " --tun-port %.*s", (int)digits, rest + 1);
	if (strstr(rest, "+c"))
		append(listing, " --tun-csum");
}

/* ADDRESS:PORT FORWARD [TUNNEL] WEIGHT ACTIVE INACTIVE */
static void convert_server(struct ipvs_listing *listing, struct place place, char *rest)
{
	static const char *const methods[] = { "route", "tunnel", "masq", "local", NULL };
	const char *address = next_word(&rest), *method = next_word(&rest),
		   *word = next_word(&rest);
	int index = scalar_keyword(method, methods);
	bool has_info = *word < '0' || *word > '9';

	if (!strcmp(address, "RemoteAddress:Port"))
		return;
	if (index < 0) {
		import_fail(listing->import, place,
			    "%s is not a forwarding method, so the listing lacks that column; save "
			    "the rules with `ipvsadm -Sn`",
			    QUOTED(method));
	} else if (!strcmp(methods[index], "local")) {
		import_note(
			listing->import, place, NOTE_LEFT_OUT,
			"real server %s is the director itself, and a backend must be another host",
			QUOTED(address));
	} else {
		append(listing, "-a %s -r %s -%c -w %s", listing->service, address, "gim"[index],
		       has_info ? next_word(&rest) : word);
		if (!strcmp(methods[index], "tunnel") && has_info)
			convert_tunnel(listing, word);
		else if (!strcmp(methods[index], "tunnel"))
			import_note(listing->import, place, NOTE_CHANGED,
				    "the listing does not show the tunnel's type, so ipip is "
				    "taken; `ipvsadm -Sn` shows it");
	}
}

static void read_heading(struct ipvs_listing *listing, struct place place, const char *line)
{
	listing->heading = listing->heading.line ? listing->heading : place;
	if (!strncmp(line, "Prot", strlen("Prot")) && !strstr(line, "Scheduler"))
		import_fail(listing->import, place,
			    "the listing shows counters, and not how services forward; save the "
			    "rules with `ipvsadm -Sn`");
}

static bool starts_with_word(const char *line, const char *word)
{
	size_t length = strlen(word);

	return !strncmp(line, word, length) && strspn(line + length, SPACES);
}

char *ipvs_listing_rule(struct ipvs_listing *listing, struct place place, char *line)
{
	static const char *const kinds[][2] = {
		{ "TCP", "-t" }, { "UDP", "-u" }, { "SCTP", "--sctp-service" }, { "FWM", "-f" }
	};

	line += strspn(line, SPACES);
	*listing->rule = '\0';
	for (size_t i = 0; i < sizeof(kinds) / sizeof(*kinds); i++)
		if (starts_with_word(line, kinds[i][0])) {
			convert_service(listing, kinds[i][1], line + strlen(kinds[i][0]));
			return listing->rule;
		}
	if (starts_with_word(line, "->"))
		convert_server(listing, place, line + strlen("->"));
	else if (starts_with_word(line, "IP Virtual Server") || starts_with_word(line, "Prot"))
		read_heading(listing, place, line);
	else
		return line;
	return listing->rule;
}
