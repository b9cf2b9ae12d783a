/* The `url` blocks of keepalived's HTTP_GET and SSL_GET. */
#include <string.h>

#include "config/rules.h"
#include "config/scalar.h"
#include "import/checker.h"
#include "lib/text.h"

static void read_status(struct import *import, const struct statement *statement,
			struct config_health *health)
{
	for (size_t i = 1; i < statement->count; i++) {
		int64_t first, last;

		if (!scalar_range(statement->words[i], &first, &last) || first < 100 ||
		    first > last || last > 599)
			import_note(import, statement->place, NOTE_LEFT_OUT,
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

/* Whether the url's pattern matches just where its text is in the body. */
static bool has_plain_regex(const struct statement *url)
{
	static const char *const modifiers[] = { "regex_no_match", "regex_options",
						 "regex_min_offset", "regex_max_offset", NULL };

	for (const struct statement *s = url->block; s; s = s->next)
		if (statement_find(s, modifiers) >= 0 ||
		    (statement_is(s, "regex") && strpbrk(s->words[1] ?: "", "\\^$.|?*+()[]{}'")))
			return false;
	return true;
}

static void read_url(struct import *import, const struct statement *url,
		     struct config_health *health)
{
	health->status_count = 0;
	for (const struct statement *s = url->block; s; s = s->next) {
		if (statement_is(s, "path"))
			checker_read_text(import, s, rules_is_path, health->path,
					  sizeof(health->path));
		else if (statement_is(s, "virtualhost"))
			checker_read_text(import, s, rules_is_host, health->host,
					  sizeof(health->host));
		else if (statement_is(s, "status_code"))
			read_status(import, s, health);
		else if (statement_is(s, "regex") && has_plain_regex(url))
			checker_read_text(import, s, NULL, health->expect, sizeof(health->expect));
		else if (statement_is(s, "digest") || statement_is(s, "regex"))
			import_note(import, s->place, NOTE_LEFT_OUT,
				    "%s: the check looks at the status, not at the body; `expect` "
				    "can look for plain text",
				    s->words[0]);
		else if (!statement_is(s, "tls_compliant"))
			statement_leave_out(import, s);
	}
	if (!health->status_count)
		health->status[health->status_count++] = (struct config_range){ 200, 299 };
}

static bool has_path(const struct statement *url)
{
	for (const struct statement *s = url->block; s; s = s->next)
		if (statement_is(s, "path"))
			return true;
	return false;
}

/* Its other lines get their notes too, for when the path has been added. */
static void note_pathless(struct import *import, const struct statement *url)
{
	struct config_health unused = { 0 };

	statement_ignore(import, url, url->words[0], "has no path");
	read_url(import, url, &unused);
}

bool checker_read_urls(struct import *import, const struct statement *checker,
		       struct config_health *health)
{
	bool found = false;

	for (const struct statement *s = checker->block; s; s = s->next) {
		if (!statement_is(s, "url"))
			continue;
		if (!has_path(s))
			note_pathless(import, s);
		else if (found)
			import_note(import, s->place, NOTE_LEFT_OUT,
				    "a further url: a check has one path");
		else
			read_url(import, s, health);
		found |= has_path(s);
	}
	if (!found)
		statement_ignore(import, checker, checker->words[0], "has no url with a path");
	return found;
}
