/* Draws the cases as pairs of bars, in SVG. */
#include <err.h>
#include <math.h>
#include <stdio.h>

#include "race.h"

enum {
	WIDTH = 960,
	LABELS = 330,
	BARS = 430,
	TOP = 62,
	ROW = 38,
	BAR = 15
};

static const char style[] =
	"<style>text{font:13px sans-serif;fill:#222}.back{fill:#fff}.ours{fill:#0b6fc2}"
	".theirs{fill:#a9a9a9}.harness{fill:#fff;opacity:.6}"
	"@media(prefers-color-scheme:dark){text{fill:#ddd}.back,.harness{fill:#14181d}"
	".ours{fill:#58aef5}.theirs{fill:#6c727a}}</style>\n";

static void draw_box(FILE *svg, const char *kind, int y, double width)
{
	fprintf(svg, "<rect class=\"%s\" x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"%d\"/>", kind,
		LABELS, y, width, BAR);
}

static void draw_bar(FILE *svg, const char *kind, int y, double gross, double harness, double scale)
{
	draw_box(svg, kind, y, gross * scale);
	draw_box(svg, "harness", y, harness * scale);
	fprintf(svg, "<text x=\"%.1f\" y=\"%d\">%.0f (%.0f)</text>\n", LABELS + gross * scale + 6,
		y + BAR - 3, gross - harness, gross);
}

static void draw_heading(FILE *svg, int height)
{
	fprintf(svg,
		"<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 %d %d\" width=\"%d\" "
		"role=\"img\">\n<title>Time for a packet: ringlb and Katran</title>\n%s"
		"<rect class=\"back\" width=\"100%%\" height=\"100%%\"/>\n"
		"<text x=\"16\" y=\"24\" font-weight=\"bold\">Nanoseconds a packet: net, and in "
		"brackets with the harness, which is drawn pale</text>\n"
		"<text x=\"16\" y=\"44\">%s</text>\n"
		"<rect class=\"ours\" x=\"660\" y=\"33\" width=\"13\" height=\"13\"/>"
		"<text x=\"678\" y=\"44\">ringlb</text>\n"
		"<rect class=\"theirs\" x=\"740\" y=\"33\" width=\"13\" height=\"13\"/>"
		"<text x=\"758\" y=\"44\">Katran</text>\n"
		"<text x=\"%d\" y=\"44\" text-anchor=\"end\">ratio</text>\n",
		WIDTH, height, WIDTH, style, cpu_name(), WIDTH - 16);
}

void chart_draw(const char *path, const struct bench_result *results, size_t count)
{
	FILE *svg = fopen(path, "we");
	double longest = 1;
	int y = TOP;

	if (!svg)
		err(1, "%s", path);
	for (size_t i = 0; i < count; i++)
		longest = fmax(longest, fmax(results[i].katran, results[i].ringlb));
	draw_heading(svg, TOP + count * ROW + 6);
	for (const struct bench_result *r = results; r < results + count; r++, y += ROW) {
		fprintf(svg, "<text x=\"16\" y=\"%d\">%s</text>\n", y + BAR + 5, r->title);
		draw_bar(svg, "ours", y, r->ringlb, r->idle, BARS / longest);
		if (!r->katran)
			continue;
		draw_bar(svg, "theirs", y + BAR + 1, r->katran, r->idle, BARS / longest);
		fprintf(svg,
			"<text x=\"%d\" y=\"%d\" text-anchor=\"end\">%.1f&#215; "
			"(%.1f&#215;)</text>\n",
			WIDTH - 16, y + BAR + 5, r->net, r->gross);
	}
	fputs("</svg>\n", svg);
	if (fclose(svg))
		err(1, "%s", path);
}
