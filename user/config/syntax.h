/* Faults of YAML syntax, put in terms of the line at fault. */
#pragma once

#include <yaml.h>

#include "lib/error.h"

int syntax_limit_directives(const char *name, const char *text, struct error *err);

/* Always returns a negative errno. */
int syntax_explain(const char *name, const char *text, const yaml_parser_t *parser,
		   struct error *err);
