/* The rules that `ipvsadm -S` prints, also with long options or with "ipvsadm" before each. */
#include <netdb.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <string.h>

#include "import/ipvs_listing.h"
#include "import/lvs.h"
#include "lib/text.h"

#define SPACES " \t"
#define SAVE_AGAIN "save the rules with `ipvsadm -Sn`"

enum option {
	ADD_SERVICE,
	ADD_SERVER,
	CLEAR,
	TCP,
	UDP,
	SCTP,
	MARK,
	IPV6,
	SCHEDULER,
	FLAGS,
	PERSISTENT,
	NETMASK,
	ENGINE,
	ONE_PACKET,
	SERVER,
	DIRECT,
	TUNNEL,
	NAT,
	WEIGHT,
	UPPER,
	LOWER,
	TUNNEL_TYPE,
	TUNNEL_PORT,
	NO_CHECKSUM,
	CHECKSUM,
	REMOTE_CHECKSUM,
	OPTION_COUNT
};

static const struct {
	const char *name;
	char letter;
	enum {
		FLAG,
		VALUE,
		OPTIONAL
	} takes;
} options[OPTION_COUNT] = {
	[ADD_SERVICE] = { "add-service", 'A', FLAG },
	[ADD_SERVER] = { "add-server", 'a', FLAG },
	[CLEAR] = { "clear", 'C', FLAG },
	[TCP] = { "tcp-service", 't', VALUE },
	[UDP] = { "udp-service", 'u', VALUE },
	[SCTP] = { "sctp-service", 0, VALUE },
	[MARK] = { "fwmark-service", 'f', VALUE },
	[IPV6] = { "ipv6", '6', FLAG },
	[SCHEDULER] = { "scheduler", 's', VALUE },
	[FLAGS] = { "sched-flags", 'b', VALUE },
	[PERSISTENT] = { "persistent", 'p', OPTIONAL },
	[NETMASK] = { "netmask", 'M', VALUE },
	[ENGINE] = { "pe", 0, VALUE },
	[ONE_PACKET] = { "ops", 'o', FLAG },
	[SERVER] = { "real-server", 'r', VALUE },
	[DIRECT] = { "gatewaying", 'g', FLAG },
	[TUNNEL] = { "ipip", 'i', FLAG },
	[NAT] = { "masquerading", 'm', FLAG },
	[WEIGHT] = { "weight", 'w', VALUE },
	[UPPER] = { "u-threshold", 'x', VALUE },
	[LOWER] = { "l-threshold", 'y', VALUE },
	[TUNNEL_TYPE] = { "tun-type", 0, VALUE },
	[TUNNEL_PORT] = { "tun-port", 0, VALUE },
	[NO_CHECKSUM] = { "tun-nocsum", 0, FLAG },
	[CHECKSUM] = { "tun-csum", 0, FLAG },
	[REMOTE_CHECKSUM] = { "tun-remcsum", 0, FLAG },
};

struct rule {
	struct import *import;
	struct place place;
	char *given[OPTION_COUNT]; /* the value, "" for a flag, NULL if absent */
};

/* What a rule names a service by. */
struct service_key {
	enum option kind;
	uint32_t number; /* port or mark */
	struct address address;
	struct lvs_service *service; /* no part of the key */
};

static char *next_word(char **rest)
{
	char *word = *rest + strspn(*rest, SPACES);

	if (!*word || *word == '#')
		return NULL;
	*rest = word + strcspn(word, SPACES);
	if (**rest)
		*(*rest)++ = '\0';
	return word;
}

/* Sets `attached` to the value in -w3 or --weight=3, or to "". */
static int find_option(char *word, char **attached)
{
	size_t length = strcspn(word, "=");

	for (int i = 0; word[0] == '-' && word[1] && i < OPTION_COUNT; i++) {
		if (word[1] == options[i].letter) {
			*attached = word + 2;
			return i;
		}
		if (word[1] == '-' && length == 2 + strlen(options[i].name) &&
		    !strncmp(word + 2, options[i].name, length - 2)) {
			*attached = word + length + (word[length] == '=');
			return i;
		}
	}
	return -1;
}

static void read_option(struct rule *rule, char *word, char **rest)
{
	char *value, ahead = (*rest)[strspn(*rest, SPACES)];
	int option = find_option(word, &value);

	if (option < 0 || (*value && options[option].takes == FLAG)) {
		import_fail(rule->import, rule->place,
			    "%s is not part of a rule that adds a service or a server; " SAVE_AGAIN,
			    QUOTED(word));
		return;
	}
	if (!*value && options[option].takes != FLAG && !strchr("-#", ahead))
		value = next_word(rest);
	else if (!*value && options[option].takes == VALUE)
		import_fail(rule->import, rule->place,
			    "%s has no value after it, or a negative one", QUOTED(word));
	if (rule->given[option])
		import_fail(rule->import, rule->place, "%s is repeated; write one rule a line",
			    QUOTED(word));
	rule->given[option] = value;
}

static int count_given(const struct rule *rule, enum option first, enum option last)
{
	int count = 0;

	for (enum option option = first; option <= last; option++)
		count += rule->given[option] != NULL;
	return count;
}

static uint32_t read_number(struct rule *rule, enum option option, uint32_t most, uint32_t standard)
{
	const char *text = rule->given[option];

	return text && *text
		       ? import_number(rule->import, rule->place, options[option].name, text, most)
		       : standard;
}

/* Without -n, ipvsadm names ports as /etc/services does. */
static bool parse_named_port(const struct rule *rule, char *text, struct address *address,
			     uint16_t *port)
{
	char *colon = strrchr(text, ':');
	const struct servent *entry =
		colon ? getservbyname(colon + 1, rule->given[UDP] ? "udp" : "tcp") : NULL;
	bool parsed;

	if (!entry)
		return false;
	*port = ntohs(entry->s_port);
	*colon = '\0';
	parsed = !address_parse(text, address);
	*colon = ':';
	return parsed;
}

static uint16_t read_endpoint(struct rule *rule, enum option option, struct address *address)
{
	char *text = rule->given[option];
	uint16_t port = 0;

	if (address_parse_endpoint(text, address, &port) && address_parse(text, address) &&
	    !parse_named_port(rule, text, address, &port))
		import_fail(rule->import, rule->place,
			    "%s is not an IP address and port number, such as 192.0.2.10:80, and "
			    "hosts' names are not looked up; " SAVE_AGAIN,
			    QUOTED(text));
	return port;
}

static struct service_key read_key(struct rule *rule)
{
	struct service_key key = { .kind = TCP };

	if (count_given(rule, TCP, MARK) != 1) {
		import_fail(rule->import, rule->place,
			    "the rule must name one service, with -t, -u or -f");
		return key;
	}
	while (!rule->given[key.kind])
		key.kind++;
	if (key.kind == MARK) {
		key.number = read_number(rule, MARK, UINT32_MAX, 0);
		key.address.family = rule->given[IPV6] ? AF_INET6 : AF_INET;
	} else {
		key.number = read_endpoint(rule, key.kind, &key.address);
	}
	return key;
}

static void read_service_options(struct rule *rule, struct lvs_service *service)
{
	struct import *import = rule->import;
	char **given = rule->given, *flag;

	if (given[SCHEDULER])
		service->scheduler =
			import_text(import, given[SCHEDULER], strlen(given[SCHEDULER])) ?: "";
	service->persistence =
		read_number(rule, PERSISTENT, UINT32_MAX, given[PERSISTENT] ? LVS_PERSISTENCE : 0);
	while ((flag = strsep(&given[FLAGS], ",")))
		lvs_scheduler_flag(import, rule->place, flag, service);
	if (given[NETMASK])
		lvs_granularity(import, rule->place, given[NETMASK], service);
	if (given[ENGINE])
		import_note(import, rule->place, NOTE_LEFT_OUT,
			    "persistence engine %s: ringlb reads no payload",
			    QUOTED(given[ENGINE]));
	if (given[ONE_PACKET])
		import_note(import, rule->place, NOTE_LEFT_OUT, LVS_NOTE_ONE_PACKET);
}

static void add_service(struct lvs *lvs, struct rule *rule, struct service_key key,
			struct item_set *known)
{
	struct service_key *kept =
		import_need(rule->import, item_set_obtain(known, &key, sizeof(key)));

	key.service = lvs_add_service(lvs, rule->place);
	if (!kept || !key.service)
		return;
	if (kept->service)
		import_fail(rule->import, rule->place,
			    "the service is repeated, first on line %u; remove one of them",
			    kept->service->place.line);
	kept->service = key.service;
	key.service->protocol = key.kind == UDP ? PROTOCOL_UDP : PROTOCOL_TCP;
	if (key.kind == MARK || key.kind == SCTP)
		key.service->obstacle = key.kind == MARK ? LVS_OBSTACLE_MARK : LVS_OBSTACLE_SCTP;
	else
		lvs_add_target(lvs, &(struct lvs_target){ rule->place, key.service, key.address,
							  .port = key.number });
	read_service_options(rule, key.service);
}

static struct lvs_method read_method(struct rule *rule)
{
	struct lvs_method method = { .forward = rule->given[NAT] ? LVS_NAT : LVS_DIRECT };

	if (count_given(rule, DIRECT, NAT) > 1)
		import_fail(rule->import, rule->place,
			    "the rule has more than one of -g, -i and -m");
	if (!rule->given[TUNNEL])
		return method;
	method.forward = lvs_tunnel(rule->import, rule->place, rule->given[TUNNEL_TYPE] ?: "ipip");
	method.gue_port = read_number(rule, TUNNEL_PORT, UINT16_MAX, 0);
	method.checksum = count_given(rule, CHECKSUM, REMOTE_CHECKSUM);
	if (method.forward == LVS_GUE && !method.gue_port)
		import_fail(rule->import, rule->place, "a gue tunnel needs a port; add --tun-port");
	return method;
}

static void add_server(struct lvs *lvs, struct rule *rule, struct service_key key,
		       struct item_set *known)
{
	const struct service_key *entry = item_set_find(known, &key);
	struct lvs_server *server;

	if (!entry || !rule->given[SERVER]) {
		import_fail(rule->import, rule->place,
			    entry ? "the rule names no real server; add -r ADDRESS"
				  : "no earlier rule adds this service; put its -A rule first");
		return;
	}
	server = lvs_add_server(lvs, entry->service, rule->place);
	if (!server)
		return;
	server->port = read_endpoint(rule, SERVER, &server->address);
	server->local = address_equal(&server->address, &key.address);
	server->weight = read_number(rule, WEIGHT, INT32_MAX, server->weight);
	server->method = read_method(rule);
	if (read_number(rule, UPPER, UINT32_MAX, 0) || read_number(rule, LOWER, UINT32_MAX, 0))
		import_note(rule->import, rule->place, NOTE_LEFT_OUT, LVS_NOTE_THRESHOLDS);
}

static void apply_rule(struct lvs *lvs, struct rule *rule, struct item_set *known)
{
	if (count_given(rule, ADD_SERVICE, CLEAR) != 1 || (rule->given[CLEAR] && lvs->services))
		import_fail(rule->import, rule->place,
			    "the rule must add one service (-A) or one server (-a); " SAVE_AGAIN);
	else if (rule->given[ADD_SERVICE] ? count_given(rule, SERVER, REMOTE_CHECKSUM)
					  : count_given(rule, SCHEDULER, ONE_PACKET))
		import_fail(rule->import, rule->place,
			    "the rule mixes the options of a service (-A) and of a server (-a)");
	else if (rule->given[ADD_SERVICE])
		add_service(lvs, rule, read_key(rule), known);
	else if (rule->given[ADD_SERVER])
		add_server(lvs, rule, read_key(rule), known);
}

static void read_line(struct lvs *lvs, struct place place, char *line, struct item_set *known)
{
	struct rule rule = { .import = lvs->import, .place = place };
	char *word = next_word(&line);

	if (word && !strcmp(basename(word), "ipvsadm"))
		word = next_word(&line);
	if (!word)
		return;
	if (!strcmp(word, "--set") || !strcmp(word, "--start-daemon")) {
		import_note(lvs->import, place, NOTE_LEFT_OUT, "%s: %s", word,
			    strcmp(word, "--set") ? LVS_NOTE_SYNC : "see `idle_timeout`");
		return;
	}
	for (; word && !lvs->import->code; word = next_word(&line))
		read_option(&rule, word, &line);
	if (!lvs->import->code)
		apply_rule(lvs, &rule, known);
}

/* Rules that were copied from a web page have no-break spaces. */
static char *with_plain_spaces(char *line)
{
	char *to = line;

	for (const char *at = line; *at; at++) {
		bool no_break = !strncmp(at, "\xc2\xa0", 2);

		*to++ = no_break ? ' ' : *at;
		at += no_break;
	}
	*to = '\0';
	return line;
}

int import_ipvs(struct import *import, const char *name, const char *text)
{
	char *rest = import_text(import, text, strlen(text)), *line;
	struct lvs lvs = { .import = import };
	struct item_set known = { .key_size = offsetof(struct service_key, address) +
					      sizeof(struct address) };
	struct ipvs_listing listing = { .import = import };

	for (uint32_t number = 1; !import->code && (line = strsep(&rest, "\n")); number++) {
		struct place place = { name, number, number };

		read_line(&lvs, place, ipvs_listing_rule(&listing, place, with_plain_spaces(line)),
			  &known);
	}
	if (listing.heading.line && !lvs.services)
		import_fail(import, listing.heading,
			    "the listing has no service; on the director, " SAVE_AGAIN);
	item_set_clear(&known, free);
	return lvs_convert(&lvs, name);
}
