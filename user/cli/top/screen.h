/* The terminal as a full screen that takes single keys. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum key {
	KEY_NONE, /* the time is up, or the screen needs drawing again */
	KEY_QUIT,
	KEY_SORT,
	KEY_UP,
	KEY_DOWN,
	KEY_PAGE_UP,
	KEY_PAGE_DOWN,
};

/* False if standard input and output are not a capable terminal. A signal that ends or suspends
 * the process restores the terminal first. */
bool screen_open(void);
void screen_close(void);

size_t screen_height(void);
/* Lines that are too wide are cut. `footer` goes on the last line. */
void screen_draw(const char *lines, const char *footer);
enum key screen_key(int timeout_ms);
