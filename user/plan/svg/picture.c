/* The page: its style, and for each ring a heading, the dial, the legend and a caption. The body
 * is collected first, since the root element must state the size. */
#include "plan/svg/picture.h"

#include <errno.h>
#include <stdlib.h>

#include "lib/escape.h"
#include "plan/svg/parts.h"
#include "ring/ring.h"

enum {
	MARGIN = 24,
	HEADING = 80,
	LEGEND_LEFT = MARGIN + 2 * DIAL_RADIUS + 36,
	CAPTION = 72,
	NOTE = 48,
	LEAST_WIDTH = 880
};

struct picture {
	FILE *body;
	char *text;
	size_t size;
	int width, height;
};

static const char style[] =
	"<style>\n"
	"text{font:13px system-ui,'DejaVu Sans',sans-serif;fill:#1f2328}\n"
	".page{fill:#fff}.moved{fill:#1f2328}.heading{font-size:22px;font-weight:600}\n"
	".quiet{fill:#59636e}.number{font-size:10px;text-anchor:middle}\n"
	".large{font-size:14px}.row{font-family:'DejaVu Sans Mono',Menlo,Consolas,monospace;"
	"font-size:12px}\n"
	".end{text-anchor:end}.faded{opacity:.35}.ribbon{opacity:.5;stroke-width:.4}\n"
	"@media (prefers-color-scheme:dark){text,.moved{fill:#e6edf3}.page{fill:#0d1117}"
	".quiet{fill:#9198a1}.faded{opacity:.45}.ribbon{opacity:.6}}\n"
	"</style>\n";

void part_colour(FILE *out, size_t backend)
{
	/* Okabe and Ito's colours, which colour-blind readers can tell apart. */
	static const char *const first[] = { "#0072b2", "#e69f00", "#009e73",
					     "#cc79a7", "#56b4e9", "#d55e00" };
	static const int lightness[] = { 52, 58, 44 };

	/* After those, steps of the golden angle keep any few neighbours far apart in hue. */
	if (backend == RING_NOBODY)
		fputs("#8884", out);
	else if (backend < sizeof(first) / sizeof(*first))
		fputs(first[backend], out);
	else
		fprintf(out, "hsl(%zu,62%%,%d%%)", (2100 + backend * 1375) / 10 % 360,
			lightness[backend % 3]);
}

void part_title(FILE *out, const struct picture_ring *ring, size_t backend)
{
	const struct picture_backend *entry = &ring->backends[backend];

	fprintf(out, "<title>%s%s", entry->address, *entry->name ? " " : "");
	escape_xml(out, entry->name, SIZE_MAX);
	fputs(": ", out);
	if (ring->before)
		fprintf(out, "%.2f%% to ", 100 * entry->before);
	fprintf(out, "%.2f%%</title>", 100 * entry->after);
}

struct picture *picture_new(void)
{
	struct picture *picture = calloc(1, sizeof(*picture));

	if (!picture)
		return NULL;
	picture->width = LEAST_WIDTH;
	picture->body = open_memstream(&picture->text, &picture->size);
	if (picture->body)
		return picture;
	free(picture);
	return NULL;
}

static void write_line(struct picture *picture, const char *class, int y, const char *text,
		       size_t most)
{
	fprintf(picture->body, "<text class=\"%s\" x=\"%d\" y=\"%d\">", class, MARGIN,
		picture->height + y);
	escape_xml(picture->body, text, most);
	fputs("</text>\n", picture->body);
}

static void write_caption(struct picture *picture, const struct picture_ring *ring)
{
	int y = HEADING + 2 * DIAL_RADIUS + 30;
	char outer[160];

	snprintf(outer, sizeof(outer), "%s, clockwise from the top%s.",
		 ring->before ? "Outer rings: each slot's owner before and, inside it, after"
			      : "Outer ring: each slot's owner",
		 ring->size > DIAL_SAMPLES ? ", sampled" : "");
	write_line(picture, "quiet", y, outer, SIZE_MAX);
	write_line(picture, "quiet", y + 20,
		   ring->before
			   ? "Ticks mark slots that move. Inner ring: the slots by backend; arrows "
			     "run from giver to taker."
			   : "Inner ring: the same slots, gathered by backend.",
		   SIZE_MAX);
}

int picture_add(struct picture *picture, const struct picture_ring *ring)
{
	int top = picture->height + HEADING, status, width;
	FILE *out = picture->body;

	write_line(picture, "heading", 38, ring->title, 48);
	write_line(picture, "quiet", 60, ring->summary, SIZE_MAX);
	fprintf(out, "<g transform=\"translate(%d %d)\">\n", MARGIN + DIAL_RADIUS,
		top + DIAL_RADIUS);
	status = dial_draw(out, ring);
	fprintf(out, "</g>\n<g transform=\"translate(%d %d)\">\n", LEGEND_LEFT, top);
	width = legend_draw(out, ring, 2 * DIAL_RADIUS);
	fputs("</g>\n", out);
	write_caption(picture, ring);
	if (LEGEND_LEFT + width > picture->width)
		picture->width = LEGEND_LEFT + width;
	picture->height += HEADING + 2 * DIAL_RADIUS + CAPTION;
	return width < 0 ? width : status;
}

void picture_add_note(struct picture *picture, const char *text)
{
	write_line(picture, "quiet", 28, text, SIZE_MAX);
	picture->height += NOTE;
}

int picture_write(struct picture *picture, FILE *out)
{
	if (fflush(picture->body) || ferror(picture->body))
		return -ENOMEM;
	fprintf(out,
		"<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" "
		"viewBox=\"0 0 %d %d\" role=\"img\" aria-label=\"Slots and shares by backend\">\n%s"
		"<rect class=\"page\" width=\"100%%\" height=\"100%%\"/>\n%s</svg>\n",
		picture->width, picture->height, picture->width, picture->height, style,
		picture->text);
	return 0;
}

void picture_free(struct picture *picture)
{
	if (!picture)
		return;
	fclose(picture->body);
	free(picture->text);
	free(picture);
}
