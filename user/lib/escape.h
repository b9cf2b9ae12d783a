/* Users' bytes as text that is safe in JSON or XML. What is not UTF-8 becomes U+FFFD. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>

bool escape_is_utf8(const char *text, size_t size);

/* With its quotation marks. */
void escape_json(FILE *out, const char *text, size_t size);

/* At most `most` characters; a longer text loses its middle. Returns how many were written. */
size_t escape_xml(FILE *out, const char *text, size_t most);

/* How many escape_xml() writes of the whole text. */
size_t escape_characters(const char *text);
