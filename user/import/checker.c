#include "import/checker.h"

#include <stdio.h>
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
};

static const char *const checkers[] = { "tcp_check", "http_get",   "ssl_get",    "dns_check",
					"udp_check", "ping_check", "smtp_check", "misc_check",
					"bfd_check", "file_check", NULL };
static const enum config_check check_types[sizeof(checkers) / sizeof(*checkers)] = {
	CHECK_TCP, CHECK_HTTP, CHECK_HTTPS, CHECK_DNS, CHECK_UDP, CHECK_PING, CHECK_TCP,
};

/* Seconds, with a fraction that may be finer than the millisecond. */
static uint32_t read_timer(struct import *import, const struct statement *statement)
{
	const char *text = statement_value(import, statement);
	char duration[32];
	int64_t value = 0;

	snprintf(duration, sizeof(duration), "%.*ss", (int)MIN(strcspn(text, ".") + 4, 20), text);
	if (text[strspn(text, "0123456789.")] || !scalar_duration(duration, &value))
		import_fail(import, statement->place, "%s %s is not a number of seconds",
			    statement->words[0], QUOTED(text));
	if (value >= CONFIG_MIN_CHECK_TIME && value <= CONFIG_MAX_CHECK_TIME)
		return value;
	value = value < CONFIG_MIN_CHECK_TIME ? CONFIG_MIN_CHECK_TIME : CONFIG_MAX_CHECK_TIME;
	import_note(import, statement->place, NOTE_CHANGED, "%s %s becomes %s, the limit",
		    statement->words[0], QUOTED(text), DURATION_TEXT(value));
	return value;
}

bool checker_inherit(struct import *import, const struct statement *statement,
		     struct checker_defaults *defaults)
{
	/* ringlb always waits for a first success, keeps a failed backend's place, spreads its
	 * probes and logs each verdict. */
	static const char *const built_in[] = { "alpha", "inhibit_on_failure", "warmup",
						"log_all_failures", NULL };

	if (statement_is(statement, "delay_loop"))
		defaults->interval = read_timer(import, statement);
	else if (statement_is(statement, "connect_timeout"))
		defaults->timeout = read_timer(import, statement);
	else if (statement_is(statement, "retry") || statement_is(statement, "nb_get_retry"))
		defaults->fall =
			1 + statement_number(import, statement, CONFIG_MAX_CHECK_STREAK - 1);
	else if (statement_is(statement, "virtualhost"))
		defaults->host = statement;
	else if (statement_is(statement, "delay_before_retry"))
		import_note(import, statement->place, NOTE_CHANGED,
			    "delay_before_retry: a failed probe is repeated after the check's "
			    "interval");
	else
		return statement_find(statement, built_in) >= 0;
	return true;
}

static void read_text(struct import *import, const struct statement *statement,
		      bool (*is_valid)(const char *text), char *out, size_t size)
{
	const char *text = statement_value(import, statement);

	if (strstr(text, TEXT_UNREADABLE))
		import_fail(import, statement->place,
			    "%s holds a byte that is not UTF-8 text; save the file as UTF-8",
			    QUOTED(text));
	else if (!*text || strlen(text) >= size || rules_has_control(text) || !is_valid(text))
		import_note(import, statement->place, NOTE_LEFT_OUT,
			    "%s %s is malformed or too long", statement->words[0], QUOTED(text));
	else
		strncpy(out, text, size);
}

static void read_status(struct import *import, const struct statement *statement,
			struct config_health *health)
{
	for (size_t i = 1; i < statement->count; i++) {
		int64_t first, last;

		if (!scalar_range(statement->words[i], &first, &last) || first < 100 ||
		    first > last || last > 599)
			import_fail(import, statement->place,
				    "status_code %s is not a code or a range in 100..599",
				    QUOTED(statement->words[i]));
		else if (health->status_count == sizeof(health->status) / sizeof(*health->status))
			import_note(import, statement->place, NOTE_LEFT_OUT,
				    "status_code %s: a check has at most %zu codes or ranges",
				    statement->words[i], health->status_count);
		else
			health->status[health->status_count++] =
				(struct config_range){ first, last };
	}
}

static void read_url(struct import *import, const struct statement *url,
		     struct config_health *health)
{
	health->status_count = 0;
	for (const struct statement *s = url->block; s; s = s->next) {
		if (statement_is(s, "path"))
			read_text(import, s, rules_is_path, health->path, sizeof(health->path));
		else if (statement_is(s, "virtualhost"))
			read_text(import, s, rules_is_host, health->host, sizeof(health->host));
		else if (statement_is(s, "status_code"))
			read_status(import, s, health);
		else if (statement_is(s, "digest") || statement_is(s, "regex"))
			import_note(import, s->place, NOTE_LEFT_OUT,
				    "%s: the check looks at the status, not at the body",
				    s->words[0]);
		else
			statement_leave_out(import, s);
	}
	health->status_count = health->status_count ?: 1;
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

static void read_setting(struct import *import, const struct statement *s,
			 struct config_health *health)
{
	static const char *const built_in[] = { "enable_sni", "tls_compliant", "fast_recovery",
						NULL };

	if (statement_is(s, "connect_port"))
		health->port = statement_number(import, s, UINT16_MAX);
	else if (health->type == CHECK_DNS && statement_is(s, "name"))
		read_text(import, s, rules_is_domain, health->query, sizeof(health->query));
	else if (health->type == CHECK_UDP && statement_is(s, "payload"))
		read_payload(import, s, health->send, sizeof(health->send));
	else if (health->type == CHECK_UDP && statement_is(s, "require_reply"))
		read_payload(import, s, health->expect, sizeof(health->expect));
	else if (statement_find(s, built_in) < 0)
		statement_leave_out(import, s);
}

static void read_check(struct import *import, const struct statement *checker,
		       struct checker_defaults defaults, struct config_health *health)
{
	bool is_http = health->type == CHECK_HTTP || health->type == CHECK_HTTPS, has_url = false;

	if (is_http)
		health->status[0] = (struct config_range){ 200, 299 };
	for (const struct statement *s = checker->block; s; s = s->next) {
		if (is_http && statement_is(s, "url")) {
			if (has_url)
				import_note(import, s->place, NOTE_LEFT_OUT,
					    "a further url: a check has one path");
			else
				read_url(import, s, health);
			has_url = true;
		} else if (!checker_inherit(import, s, &defaults)) {
			read_setting(import, s, health);
		}
	}
	if (is_http && defaults.host && !*health->host)
		read_text(import, defaults.host, rules_is_host, health->host, sizeof(health->host));
	/* keepalived accepts any certificate. */
	health->verify = health->type != CHECK_HTTPS;
	health->interval = defaults.interval ?: DELAY_LOOP;
	health->timeout = defaults.timeout ?: CONNECT_TIMEOUT;
	health->fall = defaults.fall ?: 1 + (health->type == CHECK_DNS ? DNS_RETRIES : RETRIES);
	health->rise = 1;
}

bool checker_is(const struct statement *statement)
{
	return statement_find(statement, checkers) >= 0;
}

void checker_read(struct import *import, const struct statement *checker,
		  struct checker_defaults defaults, uint16_t server_port,
		  struct config_health *health)
{
	enum config_check type = check_types[statement_find(checker, checkers)];

	if (type == CHECK_NONE || health->type != CHECK_NONE) {
		import_note(import, checker->place, NOTE_LEFT_OUT, "%s: %s", checker->words[0],
			    type == CHECK_NONE
				    ? "only tcp, http, https, dns, udp and ping checks exist"
				    : "a service has one check, and the first is kept");
		return;
	}
	if (statement_is(checker, "smtp_check"))
		import_note(import, checker->place, NOTE_CHANGED,
			    "%s becomes a tcp check, which does not read the greeting",
			    checker->words[0]);
	config_init_health(health, type);
	health->port = server_port;
	read_check(import, checker, defaults, health);
	if (type == CHECK_PING)
		health->port = 0;
}
