#include "config/list_file.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "config/config.h"
#include "config/list_line.h"
#include "lib/text.h"

struct gathered {
	struct prefix *prefixes;
	size_t count, room;
};

/* Makes room for one more line's prefixes. */
static int grow(struct gathered *all)
{
	struct prefix *grown;

	if (all->count + LIST_LINE_MAX_PREFIXES <= all->room)
		return 0;
	all->room = 2 * (all->room + LIST_LINE_MAX_PREFIXES);
	grown = reallocarray(all->prefixes, all->room, sizeof(*grown));
	if (!grown)
		return -ENOMEM;
	all->prefixes = grown;
	return 0;
}

static int gather(const char *name, char *text, struct gathered *all, struct error *err)
{
	size_t number = 1;

	for (char *line; (line = strsep(&text, "\n")); number++) {
		const char *fault = NULL;

		if (grow(all))
			return error_system(err, -ENOMEM, "%s", name);
		all->count += list_line_parse(line, all->prefixes + all->count, &fault);
		if (fault)
			return error_set(err, -EINVAL, "%s:%zu: %s %s", name, number, QUOTED(line),
					 fault);
		if (all->count > CONFIG_MAX_PREFIXES)
			return error_set(err, -E2BIG, "%s:%zu: more prefixes than the limit of %d",
					 name, number, CONFIG_MAX_PREFIXES);
	}
	return 0;
}

/* Frees what was gathered. */
static int finish(const char *name, struct gathered *all, int code, struct prefix_list **out,
		  struct error *err)
{
	if (!code) {
		*out = prefix_list_new(all->prefixes, all->count);
		code = *out ? 0 : error_system(err, -ENOMEM, "%s", name);
	}
	free(all->prefixes);
	return code;
}

int list_file_parse(const char *name, char *text, struct prefix_list **out, struct error *err)
{
	struct gathered all = { 0 };

	return finish(name, &all, gather(name, text, &all, err), out, err);
}

int list_file_load(const char *path, struct prefix_list **out, struct error *err)
{
	struct gathered all = { 0 };
	char *text = NULL;
	int code = text_load_regular(path, LIST_FILE_MAX_SIZE, &text, err)
			   ?: gather(path, text, &all, err);

	free(text); /* before the sort takes its memory */
	return finish(path, &all, code, out, err);
}
