/* Faults of YAML syntax, put in terms of the line at fault. */
#pragma once

#include <stdbool.h>
#include <yaml.h>

#include "lib/error.h"

int syntax_limit_directives(const char *name, const char *text, struct error *err);

/* Always returns a negative errno. */
int syntax_explain(const char *name, const char *text, const yaml_parser_t *parser,
		   struct error *err);

/* Whether this key's value is a secret, which no message may quote: a rejected reload is logged. */
bool syntax_is_secret(const char *key);
