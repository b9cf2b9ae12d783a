/* What stands between libyaml and the way people type: harmless white space that it would refuse,
 * and its errors put in terms of the line at fault. */
#pragma once

#include <yaml.h>

#include "config/error.h"

/* Changes `text` in place; every character keeps its line and column. */
int syntax_prepare(const char *name, char *text, struct error *err);

/* Always returns a negative errno. */
int syntax_explain(const char *name, const char *text, const yaml_parser_t *parser,
		   struct error *err);
