/* The spellings of single values, for files of any format. Each returns false for other text. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "config/config.h"

enum {
	DURATION_TEXT_SIZE = 16
};

/* Decimal, also as +80, 1_000 or 80.0. One too large for any key saturates. */
bool scalar_number(const char *text, int64_t *out);
/* 200ms, 1.5s, 1h30m, 7d or 0, in milliseconds. */
bool scalar_duration(const char *text, int64_t *out);
/* 80 or 8000-8100. The order of the two is not checked. */
bool scalar_range(const char *text, int64_t *first, int64_t *last);
/* Pairs of digits, with or without 0x or separators. Returns the bytes written, or 0. */
size_t scalar_hex(const char *text, uint8_t *bytes, size_t most);

/* Letter case aside, and with "-" or a space for "_". Returns the index in `words`, or -1. */
int scalar_keyword(const char *text, const char *const *words);
/* The word that `text` is likely a misspelling of, or NULL. */
const char *scalar_misspelt(const char *text, const char *const *words);
/* The same, or else a word that holds `text` or is part of it. */
const char *scalar_nearest(const char *text, const char *const *words);

const char *scalar_format_duration(uint32_t milliseconds, char text[DURATION_TEXT_SIZE]);
#define DURATION_TEXT(value) scalar_format_duration(value, (char[DURATION_TEXT_SIZE]){ 0 })
