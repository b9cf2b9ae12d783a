/* Commands that are printed for a user to paste. */
#pragma once

/* `text` as one word for a shell, in storage that lasts to the end of the enclosing block. */
enum {
	SHELL_WORD_SIZE = 1024
};
const char *shell_word(const char *text, char word[SHELL_WORD_SIZE]);
#define SHELL_WORD(text) shell_word(text, (char[SHELL_WORD_SIZE]){ 0 })
