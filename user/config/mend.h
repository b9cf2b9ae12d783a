/* Spellings that people mean well by and libyaml refuses, put right before it sees them. There are
 * four: unquoted IPv6 addresses, tabs on idle lines, no-break spaces, and JSON's surrogate pairs.
 * Files in use rely on each, so none can go. Every character keeps its line, and nearly always its
 * column. */
#pragma once

/* Changes `text`, and returns the copy to parse, which the caller frees; NULL without memory. */
char *mend_yaml(char *text);

/* Undoes in a parsed value what was only for the parser's sake. */
void mend_restore(char *value);
