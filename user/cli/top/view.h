/* Lays out the result of rates_between() as lines of text. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdio.h>

enum {
	VIEW_HEAD_LINES = 4
};

struct view {
	bool busiest_first;
	bool coloured;
	size_t first_row, most_rows; /* of services and backends */
};

size_t view_row_count(const json_t *rates);
void view_print(FILE *out, const struct view *view, const json_t *rates);
