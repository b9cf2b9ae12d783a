/* The list of backends and their shares. A few get a bar each; many stand in columns; of more than
 * fit, those that change most are listed. */
#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "lib/escape.h"
#include "plan/svg/parts.h"

#define CHARACTER 7.3 /* the width of one, in the fixed font */

enum {
	BAR_ROW = 42,
	PLAIN_ROW = 15,
	MOST_COLUMNS = 4,
	MOST_LABEL = 39,
	LEAST_BAR_COLUMN = 272,
	GUTTER = 24
};

struct legend {
	FILE *out;
	const struct picture_ring *ring;
	size_t *listed, count, rows;
	bool bars;
	double number_width, width, largest;
};

static const char *label_of(const struct picture_backend *backend)
{
	return *backend->name ? backend->name : backend->address;
}

static int compare_interest(const void *a, const void *b, void *context)
{
	const struct picture_ring *ring = context;
	size_t i = *(const size_t *)a, j = *(const size_t *)b;
	const struct picture_backend *first = &ring->backends[i], *second = &ring->backends[j];
	double lead = !!first->remark - !!second->remark;

	if (!lead)
		lead = fabs(first->after - first->before) - fabs(second->after - second->before);
	if (!lead)
		return (i > j) - (i < j);
	return lead > 0 ? -1 : 1;
}

static int compare_numbers(const void *a, const void *b)
{
	return (*(const size_t *)a > *(const size_t *)b) -
	       (*(const size_t *)a < *(const size_t *)b);
}

static void lay_out(struct legend *legend, int height)
{
	const struct picture_ring *ring = legend->ring;
	size_t most_rows = height / PLAIN_ROW, label = 0, columns;

	legend->count = ring->count;
	for (size_t i = 0; i < ring->count; i++)
		legend->listed[i] = i;
	if (ring->count > MOST_COLUMNS * most_rows) {
		qsort_r(legend->listed, ring->count, sizeof(size_t), compare_interest,
			(void *)ring);
		legend->count = MOST_COLUMNS * most_rows;
		qsort(legend->listed, legend->count, sizeof(size_t), compare_numbers);
	}
	for (size_t i = 0; i < legend->count; i++) {
		const struct picture_backend *backend = &ring->backends[legend->listed[i]];

		label = fmax(label, fmin(escape_characters(label_of(backend)), MOST_LABEL) +
					    (backend->remark ? strlen(backend->remark) + 1 : 0));
		legend->largest = fmax(legend->largest, fmax(backend->before, backend->after));
	}
	columns = (legend->count + most_rows - 1) / most_rows;
	legend->rows = (legend->count + columns - 1) / columns;
	legend->bars = legend->count <= (size_t)height / BAR_ROW;
	legend->number_width = CHARACTER * snprintf(NULL, 0, "%zu", ring->count);
	legend->width = legend->number_width + 22 + CHARACTER * (label + (ring->before ? 17 : 8));
	if (legend->bars)
		legend->width = fmax(legend->width, LEAST_BAR_COLUMN);
}

static void draw_box(const struct legend *legend, size_t backend, const char *class, int y,
		     double width, int height)
{
	fprintf(legend->out, "<rect%s x=\"%.1f\" y=\"%d\" width=\"%.1f\" height=\"%d\" fill=\"",
		class, legend->number_width + 6, y, width, height);
	part_colour(legend->out, backend);
	fputs("\"/>", legend->out);
}

static void draw_bars(const struct legend *legend, size_t backend)
{
	const struct picture_backend *entry = &legend->ring->backends[backend];
	double scale = (legend->width - legend->number_width - 6) / legend->largest;

	if (legend->ring->before)
		draw_box(legend, backend, " class=\"faded\"", 6, entry->before * scale, 6);
	draw_box(legend, backend, "", legend->ring->before ? 13 : 7, entry->after * scale, 7);
}

static void draw_row(const struct legend *legend, size_t backend, double x, double y)
{
	const struct picture_backend *entry = &legend->ring->backends[backend];
	FILE *out = legend->out;

	fprintf(out, "<g transform=\"translate(%.1f %.1f)\">", x, y);
	part_title(out, legend->ring, backend);
	fprintf(out, "<text class=\"row end quiet\" x=\"%.1f\">%zu</text>", legend->number_width,
		backend + 1);
	draw_box(legend, backend, "", -9, 10, 10);
	fprintf(out, "<text class=\"row\" x=\"%.1f\">", legend->number_width + 22);
	escape_xml(out, label_of(entry), MOST_LABEL);
	if (entry->remark)
		fprintf(out, " <tspan class=\"quiet\">%s</tspan>", entry->remark);
	fprintf(out, "</text><text class=\"row end\" x=\"%.1f\">", legend->width);
	if (legend->ring->before)
		fprintf(out, "<tspan class=\"quiet\">%.2f%% &#8594;</tspan> ", 100 * entry->before);
	fprintf(out, "%.2f%%</text>", 100 * entry->after);
	if (legend->bars && legend->largest)
		draw_bars(legend, backend);
	fputs("</g>\n", out);
}

int legend_draw(FILE *out, const struct picture_ring *ring, int height)
{
	struct legend legend = { .out = out, .ring = ring };
	double x = 0, step, top;

	if (!ring->count)
		return 0;
	legend.listed = calloc(ring->count, sizeof(*legend.listed));
	if (!legend.listed)
		return -ENOMEM;
	lay_out(&legend, height);
	step = fmin(legend.bars ? BAR_ROW : 22, (double)height / legend.rows);
	top = (height - step * legend.rows) / 2 + 12;
	for (size_t i = 0; i < legend.count; i++) {
		size_t column = i / legend.rows;

		x = column * (legend.width + GUTTER);
		draw_row(&legend, legend.listed[i], x, top + i % legend.rows * step);
	}
	if (legend.count < ring->count)
		fprintf(out, "<text class=\"quiet end\" x=\"%.1f\" y=\"%d\">and %zu more</text>\n",
			x + legend.width, height + 20, ring->count - legend.count);
	free(legend.listed);
	return ceil(x + legend.width + GUTTER);
}
