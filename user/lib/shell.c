#include "lib/shell.h"

#include <string.h>

const char *shell_word(const char *text, char word[SHELL_WORD_SIZE])
{
	static const char plain[] = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
				    "0123456789_-./:@+=";
	char *to = word;

	if (*text && !text[strspn(text, plain)])
		return text;
	*to++ = '\'';
	for (; *text && to < word + SHELL_WORD_SIZE - sizeof("'\\'''"); text++) {
		if (*text == '\'')
			to = stpcpy(to, "'\\'");
		*to++ = *text;
	}
	stpcpy(to, "'");
	return word;
}
