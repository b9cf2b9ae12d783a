/* The rings. Outside, the slots in their order. Inside, an arc for each backend, made of what it
 * takes, keeps and gives; ribbons join what one gives to what another takes. */
#include <errno.h>
#include <math.h>
#include <stdlib.h>

#include "plan/svg/parts.h"
#include "ring/ring.h"

enum {
	MOST_RIBBONS = 2000,
	ARROW = 10
};

struct band {
	double inner, outer;
};

static const struct band ticks = { 256, DIAL_RADIUS }, slots_before = { 239, 253 },
			 slots_after = { 223, 237 }, slots_alone = { 226, DIAL_RADIUS },
			 shares = { 172, 194 }, shares_alone = { 130, 194 };
static const double number_radius = 207;

struct arc {
	uint32_t takes, keeps, gives;
	double start;
	double next_in, next_out; /* where its next ribbons go */
};

struct dial {
	FILE *out;
	const struct picture_ring *ring;
	struct arc *arcs;
	double slot_angle;
	uint32_t *transfers; /* giver << 16 | taker, for each slot that passes between backends */
	size_t transfer_count;
};

static void point(FILE *out, const char *command, double radius, double angle)
{
	fprintf(out, "%s%.1f %.1f", command, radius * sin(2 * M_PI * angle),
		-radius * cos(2 * M_PI * angle));
}

/* In pieces where need be: an SVG arc cannot be a full turn. */
static void curve(FILE *out, double radius, double from, double to)
{
	int pieces = fabs(to - from) > 0.4 ? 3 : 1;

	for (int piece = 1; piece <= pieces; piece++) {
		fprintf(out, "A%g %g 0 0 %d", radius, radius, to > from);
		point(out, " ", radius, from + (to - from) * piece / pieces);
	}
}

static void sector(FILE *out, const struct band *band, double from, double to)
{
	point(out, "M", band->outer, from);
	curve(out, band->outer, from, to);
	point(out, "L", band->inner, to);
	curve(out, band->inner, to, from);
	fputc('Z', out);
}

static void fill_sector(FILE *out, const struct band *band, double from, double to, size_t backend)
{
	fputs("<path fill=\"", out);
	part_colour(out, backend);
	fputs("\" d=\"", out);
	sector(out, band, from, to);
	fputs("\"/>\n", out);
}

static uint32_t sample_count(const struct picture_ring *ring)
{
	return ring->size < DIAL_SAMPLES ? ring->size : DIAL_SAMPLES;
}

static uint16_t sample(const struct picture_ring *ring, const uint16_t *table, uint64_t n)
{
	return table[n * ring->size / sample_count(ring)];
}

static void draw_slots(const struct dial *dial, const uint16_t *table, const struct band *band)
{
	uint32_t count = sample_count(dial->ring);

	for (uint32_t first = 0, end; first < count; first = end) {
		uint16_t owner = sample(dial->ring, table, first);

		for (end = first + 1; end < count && sample(dial->ring, table, end) == owner;)
			end++;
		fill_sector(dial->out, band, (double)first / count, (double)end / count, owner);
	}
}

static void draw_ticks(const struct dial *dial)
{
	const struct picture_ring *ring = dial->ring;
	uint32_t count = sample_count(ring);

	fputs("<path class=\"moved\" d=\"M0 0", dial->out);
	for (uint32_t n = 0; n < count; n++)
		if (sample(ring, ring->before, n) != sample(ring, ring->after, n))
			sector(dial->out, &ticks, (n + 0.15) / count, (n + 0.85) / count);
	fputs("\"/>\n", dial->out);
}

static void count_slots(struct dial *dial)
{
	const struct picture_ring *ring = dial->ring;

	for (uint32_t slot = 0; slot < ring->size; slot++) {
		uint16_t to = ring->after[slot], from = ring->before ? ring->before[slot] : to;

		if (from == to) {
			if (to != RING_NOBODY)
				dial->arcs[to].keeps++;
			continue;
		}
		if (from != RING_NOBODY)
			dial->arcs[from].gives++;
		if (to != RING_NOBODY)
			dial->arcs[to].takes++;
		if (from != RING_NOBODY && to != RING_NOBODY)
			dial->transfers[dial->transfer_count++] = (uint32_t)from << 16 | to;
	}
}

static uint32_t arc_slots(const struct arc *arc)
{
	return arc->takes + arc->keeps + arc->gives;
}

static void place_arcs(struct dial *dial)
{
	double slots = 0, shown = 0, gap, angle;

	for (size_t i = 0; i < dial->ring->count; i++) {
		slots += arc_slots(&dial->arcs[i]);
		shown += arc_slots(&dial->arcs[i]) > 0;
	}
	if (!shown)
		return;
	gap = shown > 1 ? fmin(0.005, 0.1 / shown) : 0;
	dial->slot_angle = (1 - gap * shown) / slots;
	angle = gap / 2;
	for (size_t i = 0; i < dial->ring->count; i++) {
		struct arc *arc = &dial->arcs[i];

		arc->start = arc->next_in = angle;
		arc->next_out = angle + arc_slots(arc) * dial->slot_angle;
		angle = arc->next_out + (arc_slots(arc) ? gap : 0);
	}
}

/* Numbers on narrow arcs are turned along the radius; the narrowest have none. */
static void draw_number(const struct dial *dial, size_t backend, double from, double to)
{
	double middle = (from + to) / 2, room = (to - from) * 2 * M_PI * number_radius;
	double turn = room > 30 ? 0 : 360 * middle + (middle < 0.5 ? -90 : 90);

	if (room < 7)
		return;
	point(dial->out, "<text transform=\"translate(", number_radius, middle);
	fprintf(dial->out, ") rotate(%.1f)\" class=\"number%s\" dy=\".35em\">%zu</text>\n", turn,
		room > 30 ? " large" : "", backend + 1);
}

static void draw_arc(const struct dial *dial, size_t backend)
{
	const struct band *band = dial->ring->before ? &shares : &shares_alone;
	const struct arc *arc = &dial->arcs[backend];
	double held = arc->start + (arc->takes + arc->keeps) * dial->slot_angle;
	double end = held + arc->gives * dial->slot_angle;

	fputs("<g>", dial->out);
	part_title(dial->out, dial->ring, backend);
	if (arc->takes + arc->keeps)
		fill_sector(dial->out, band, arc->start, held, backend);
	if (arc->gives) {
		fputs("<g class=\"faded\">", dial->out);
		fill_sector(dial->out, band, held, end, backend);
		fputs("</g>", dial->out);
	}
	draw_number(dial, backend, arc->start, end);
	fputs("</g>\n", dial->out);
}

static void draw_ribbon(const struct dial *dial, uint16_t from, uint16_t to, double width)
{
	double out = dial->arcs[from].next_out, in = dial->arcs[to].next_in;
	double radius = shares.inner - 3;
	FILE *file = dial->out;

	fputs("<path class=\"ribbon\" fill=\"currentColor\" stroke=\"currentColor\" color=\"",
	      file);
	part_colour(file, from);
	point(file, "\" d=\"M", radius, out - width);
	curve(file, radius, out - width, out);
	point(file, "Q0 0 ", radius - ARROW, in);
	point(file, "L", radius, in + width / 2);
	point(file, "L", radius - ARROW, in + width);
	point(file, "Q0 0 ", radius, out - width);
	fputs("Z\"/>\n", file);
}

static int compare_transfers(const void *a, const void *b)
{
	uint32_t first = *(const uint32_t *)a, second = *(const uint32_t *)b;

	return (first > second) - (first < second);
}

static void draw_ribbons(struct dial *dial)
{
	const uint32_t *transfers = dial->transfers;
	size_t count = dial->transfer_count;

	qsort(dial->transfers, count, sizeof(*transfers), compare_transfers);
	for (size_t first = 0, end; first < count; first = end) {
		uint16_t from = transfers[first] >> 16, to = transfers[first];
		double width;

		for (end = first + 1; end < count && transfers[end] == transfers[first];)
			end++;
		width = (end - first) * dial->slot_angle;
		/* Of the thinnest, an even sample stands for all. */
		if (end * MOST_RIBBONS / count > first * MOST_RIBBONS / count)
			draw_ribbon(dial, from, to, width);
		dial->arcs[from].next_out -= width;
		dial->arcs[to].next_in += width;
	}
}

static void draw(struct dial *dial)
{
	const struct picture_ring *ring = dial->ring;

	count_slots(dial);
	place_arcs(dial);
	if (ring->before) {
		draw_ticks(dial);
		draw_slots(dial, ring->before, &slots_before);
	}
	draw_slots(dial, ring->after, ring->before ? &slots_after : &slots_alone);
	for (size_t i = 0; i < ring->count; i++)
		if (arc_slots(&dial->arcs[i]))
			draw_arc(dial, i);
	draw_ribbons(dial);
}

int dial_draw(FILE *out, const struct picture_ring *ring)
{
	struct dial dial = { .out = out,
			     .ring = ring,
			     .arcs = calloc(ring->count + 1, sizeof(*dial.arcs)),
			     .transfers = calloc(ring->size, sizeof(*dial.transfers)) };
	int status = dial.arcs && dial.transfers ? 0 : -ENOMEM;

	if (!status)
		draw(&dial);
	free(dial.transfers);
	free(dial.arcs);
	return status;
}
