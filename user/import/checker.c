#include "import/checker.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "config/rules.h"
#include "config/scalar.h"
#include "lib/text.h"

/* keepalived's defaults. */
enum {
	DELAY_LOOP = 60000,
	CONNECT_TIMEOUT = 5000,
	RETRIES = 1,
	DNS_RETRIES = 3,
	RETRY_DELAY = 1000, /* for DNS, the delay_loop */
	HTTP_RETRY_DELAY = 3000,
};

static const char *const checkers[] = { "TCP_CHECK", "HTTP_GET",   "SSL_GET",    "DNS_CHECK",
					"UDP_CHECK", "PING_CHECK", "SMTP_CHECK", "MISC_CHECK",
					"BFD_CHECK", "FILE_CHECK", NULL };
static const enum config_check check_types[sizeof(checkers) / sizeof(*checkers)] = {
	CHECK_TCP, CHECK_HTTP, CHECK_HTTPS, CHECK_DNS, CHECK_UDP, CHECK_PING, CHECK_TCP,
};

/* Seconds, with a fraction that may be finer than the millisecond. Gives milliseconds, at least 1.
 */
static uint32_t read_timer(struct import *import, const struct statement *statement, uint32_t least,
			   uint32_t standard)
{
	const char *text = statement_value(import, statement);
	size_t length = strspn(text, "0123456789.");
	char number[32];
	double value;

	snprintf(number, sizeof(number), "%.*s", (int)length, text);
	value = round(1000 * strtod(number, NULL));
	if (!length || (!value && least)) {
		statement_ignore(import, statement, text, "is not a number of seconds above 0");
		return standard;
	}
	if (text[length] || value < least || value > CONFIG_MAX_CHECK_TIME)
		import_note(import, statement->place, NOTE_CHANGED, "%s %s becomes %s",
			    statement->words[0], QUOTED(text),
			    DURATION_TEXT(fmin(fmax(value, least), CONFIG_MAX_CHECK_TIME)));
	return fmin(fmax(value, least ?: 1), CONFIG_MAX_CHECK_TIME);
}

static void read_retries(struct import *import, const struct statement *statement,
			 struct checker_defaults *defaults)
{
	uint32_t retries = statement_number(import, statement, 0, INT32_MAX, UINT32_MAX);

	if (retries == UINT32_MAX)
		return;
	defaults->fall = MIN(retries + 1, CONFIG_MAX_CHECK_STREAK);
	if (defaults->fall <= retries)
		import_note(import, statement->place, NOTE_CHANGED,
			    "%u retries become %u, the limit", retries, defaults->fall - 1);
}

bool checker_inherit(struct import *import, const struct statement *statement,
		     struct checker_defaults *defaults)
{
	/* ringlb always waits for a first success, spreads its probes and logs each verdict. */
	static const char *const built_in[] = { "alpha", "warmup", "log_all_failures", NULL };

	if (statement_is(statement, "delay_loop"))
		defaults->delay_loop =
			read_timer(import, statement, CONFIG_MIN_CHECK_TIME, defaults->delay_loop);
	else if (statement_is(statement, "connect_timeout"))
		defaults->timeout =
			read_timer(import, statement, CONFIG_MIN_CHECK_TIME, defaults->timeout);
	else if (statement_is(statement, "delay_before_retry"))
		defaults->retry_delay = read_timer(import, statement, 0, defaults->retry_delay);
	else if (statement_is(statement, "retry"))
		read_retries(import, statement, defaults);
	else if (statement_is(statement, "virtualhost"))
		defaults->host = statement;
	else
		return statement_find(statement, built_in) >= 0;
	return true;
}

void checker_read_text(struct import *import, const struct statement *statement,
		       bool (*is_valid)(const char *text), char *out, size_t size)
{
	const char *text = statement_value(import, statement);

	if (strstr(text, TEXT_UNREADABLE))
		import_fail(import, statement->place,
			    "%s holds a byte that is not UTF-8 text; save the file as UTF-8",
			    QUOTED(text));
	else if (!*text || strlen(text) >= size || rules_has_control(text) ||
		 (is_valid && !is_valid(text)))
		import_note(import, statement->place, NOTE_LEFT_OUT,
			    "%s %s is malformed or too long", statement->words[0], QUOTED(text));
	else
		strncpy(out, text, size);
}

/* A payload carries over where it is ASCII text. */
static void read_payload(struct import *import, const struct statement *statement, char *out,
			 size_t size)
{
	size_t used = 0, added = 1;
	bool is_text = true;

	memset(out, 0, size);
	for (size_t i = 1; i < statement->count && added; i++) {
		added = scalar_hex(statement->words[i], (uint8_t *)out + used, size - 1 - used);
		used += added;
	}
	for (size_t i = 0; i < used; i++)
		is_text &= out[i] && !(out[i] & 0x80);
	if (used && added && is_text)
		return;
	memset(out, 0, size);
	import_note(import, statement->place, NOTE_LEFT_OUT,
		    "%s: only up to %zu bytes of ASCII text carry over", statement->words[0],
		    size - 1);
}

static bool is_http(const struct config_health *health)
{
	return health->type == CHECK_HTTP || health->type == CHECK_HTTPS;
}

static void read_reply(struct import *import, const struct statement *s,
		       struct config_health *health)
{
	if (s->count > 1)
		read_payload(import, s, health->expect, sizeof(health->expect));
	if (!*health->expect)
		import_note(import, s->place, NOTE_CHANGED,
			    "require_reply: silence will pass, unless `expect` names text that the "
			    "reply holds");
}

static void read_setting(struct import *import, const struct statement *s,
			 struct checker_defaults *defaults, struct config_health *health)
{
	static const char *const of_http[] = { "url", "enable_sni", "tls_compliant",
					       "fast_recovery", NULL };

	if (statement_is(s, "connect_port"))
		health->port = statement_number(import, s, 1, UINT16_MAX, health->port);
	else if (statement_is(s, "nb_get_retry") && is_http(health))
		read_retries(import, s, defaults);
	else if (statement_is(s, "nb_get_retry"))
		statement_ignore(import, s, s->words[0], "belongs in HTTP_GET or SSL_GET");
	else if (health->type == CHECK_DNS && statement_is(s, "name"))
		checker_read_text(import, s, rules_is_domain, health->query, sizeof(health->query));
	else if (health->type == CHECK_UDP && statement_is(s, "payload"))
		read_payload(import, s, health->send, sizeof(health->send));
	else if (health->type == CHECK_UDP && statement_is(s, "require_reply"))
		read_reply(import, s, health);
	else if (!is_http(health) || statement_find(s, of_http) < 0)
		statement_leave_out(import, s);
}

/* A check marked to the service address reaches the server as clients do. Without a counterpart for
 * `connect_ip`, the check goes to the server, where the other host's port would mean nothing. */
static void read_destination(const struct checker_server *of, const struct statement *connect_ip,
			     const struct statement *fwmark, struct config_health *health)
{
	struct import *import = of->lvs->import;
	struct address address = of->server->address;

	if (connect_ip && address_parse(statement_value(import, connect_ip), &address)) {
		statement_ignore(import, connect_ip, connect_ip->words[1] ?: "",
				 "is not an IP address");
	} else if (fwmark && lvs_is_target(of->lvs, of->service, &address)) {
		health->via = VIA_FORWARD;
		return;
	} else if (connect_ip && !address_equal(&address, &of->server->address)) {
		import_note(import, connect_ip->place, NOTE_CHANGED,
			    "connect_ip %s: a check cannot go to another host, so it goes to the "
			    "real server, on that server's port",
			    ADDRESS_TEXT(&address));
		health->port = of->server->port;
	}
	if (fwmark)
		statement_leave_out(import, fwmark);
}

/* keepalived retries sooner than it checks, and ringlb has one interval. The mean of keepalived's
 * waits finds a dead server in the same time. */
static void set_times(const struct checker_defaults *given, struct config_health *health)
{
	uint32_t delay_loop = given->delay_loop ?: DELAY_LOOP;
	uint64_t retry_delay = given->retry_delay
				       ?: is_http(health)     ? HTTP_RETRY_DELAY
				  : health->type == CHECK_DNS ? delay_loop
							      : RETRY_DELAY;
	uint32_t mean;

	health->fall = given->fall ?: 1 + (health->type == CHECK_DNS ? DNS_RETRIES : RETRIES);
	mean = (delay_loop + (health->fall - 1) * retry_delay) / health->fall;
	health->interval = MAX(mean - mean % CONFIG_MIN_CHECK_TIME, CONFIG_MIN_CHECK_TIME);
	health->timeout = given->timeout ?: CONNECT_TIMEOUT;
	health->rise = 1;
}

static void read_check(const struct checker_server *of, const struct statement *checker,
		       struct config_health *health)
{
	const struct statement *connect_ip = NULL, *fwmark = NULL;
	struct checker_defaults defaults = of->defaults;
	struct import *import = of->lvs->import;

	health->port = of->server->port;
	for (const struct statement *s = checker->block; s; s = s->next)
		if (statement_is(s, "connect_ip"))
			connect_ip = s;
		else if (statement_is(s, "fwmark"))
			fwmark = s;
		else if (!checker_inherit(import, s, &defaults))
			read_setting(import, s, &defaults, health);
	read_destination(of, connect_ip, fwmark, health);
	if (is_http(health) && defaults.host && !*health->host)
		checker_read_text(import, defaults.host, rules_is_host, health->host,
				  sizeof(health->host));
	/* keepalived accepts any certificate. */
	health->verify = health->type != CHECK_HTTPS;
	set_times(&defaults, health);
	if (health->type == CHECK_PING)
		health->port = 0;
}

bool checker_is(const struct statement *statement)
{
	return statement_find(statement, checkers) >= 0;
}

void checker_read(const struct checker_server *of, const struct statement *checker,
		  struct config_health *health)
{
	enum config_check type = check_types[statement_find(checker, checkers)];
	struct import *import = of->lvs->import;

	if (type == CHECK_NONE || health->type != CHECK_NONE) {
		import_note(import, checker->place, NOTE_LEFT_OUT, "%s: %s", checker->words[0],
			    type == CHECK_NONE
				    ? "only tcp, http, https, dns, udp and ping checks exist"
				    : "a service has one check, and the first is kept");
		return;
	}
	config_init_health(health, type);
	if (is_http(health) && !checker_read_urls(import, checker, health)) {
		config_init_health(health, CHECK_NONE);
		return;
	}
	if (statement_is(checker, "SMTP_CHECK")) {
		strcpy(health->expect, "220");
		import_note(import, checker->place, NOTE_CHANGED,
			    "SMTP_CHECK waits for the greeting, and sends no HELO");
	}
	read_check(of, checker, health);
}
