/* Draws the cases that were timed beside Katran as pairs of bars, in SVG. */
#include <err.h>
#include <stdio.h>

#include "cases.h"

enum {
	WIDTH = 860,
	LABELS = 290,
	BARS = 450,
	TOP = 56,
	ROW = 42,
	BAR = 15
};

static const char style[] =
	"<style>text{font:13px "
	"sans-serif;fill:#222}.back{fill:#fff}.ours{fill:#0b6fc2}.theirs{fill:#a9a9a9}"
	"@media(prefers-color-scheme:dark){text{fill:#ddd}.back{fill:#14181d}.ours{fill:#58aef5}"
	".theirs{fill:#6c727a}}</style>\n";

static void draw_bar(FILE *svg, const char *kind, int y, double nanoseconds, double longest)
{
	double width = nanoseconds / longest * BARS;

	fprintf(svg, "<rect class=\"%s\" x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"%d\"/>", kind,
		LABELS, y, width, BAR);
	fprintf(svg, "<text x=\"%.1f\" y=\"%d\">%.0f</text>\n", LABELS + width + 6, y + BAR - 3,
		nanoseconds);
}

static void draw_heading(FILE *svg, int height)
{
	fprintf(svg,
		"<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 %d %d\" width=\"%d\" "
		"role=\"img\">\n"
		"<title>Time for a packet: ringlb and Katran</title>\n%s"
		"<rect class=\"back\" width=\"100%%\" height=\"100%%\"/>\n"
		"<text x=\"16\" y=\"28\" font-weight=\"bold\">Nanoseconds a packet, harness "
		"included; less is better</text>\n"
		"<rect class=\"ours\" x=\"560\" y=\"17\" width=\"13\" height=\"13\"/><text "
		"x=\"578\" y=\"28\">ringlb</text>\n"
		"<rect class=\"theirs\" x=\"640\" y=\"17\" width=\"13\" height=\"13\"/><text "
		"x=\"658\" y=\"28\">Katran</text>\n"
		"<text x=\"%d\" y=\"28\" text-anchor=\"end\">ratio</text>\n",
		WIDTH, height, WIDTH, style, WIDTH - 16);
}

void chart_draw(const char *path, const struct bench_case *cases,
		const struct bench_result *results, size_t count)
{
	FILE *svg = fopen(path, "we");
	double longest = 1;
	int y = TOP;

	if (!svg)
		err(1, "%s", path);
	for (size_t i = 0; i < count; i++) {
		y += results[i].katran ? ROW : 0;
		longest = results[i].katran > longest ? results[i].katran : longest;
	}
	draw_heading(svg, y + 6);
	y = TOP;
	for (size_t i = 0; i < count; i++) {
		if (!results[i].katran)
			continue;
		fprintf(svg, "<text x=\"16\" y=\"%d\">%s</text>\n", y + BAR + 5, cases[i].title);
		draw_bar(svg, "ours", y, results[i].ringlb, longest);
		draw_bar(svg, "theirs", y + BAR + 1, results[i].katran, longest);
		fprintf(svg, "<text x=\"%d\" y=\"%d\" text-anchor=\"end\">%.1f&#215;</text>\n",
			WIDTH - 16, y + BAR + 5, results[i].ratio);
		y += ROW;
	}
	fputs("</svg>\n", svg);
	if (fclose(svg))
		err(1, "%s", path);
}
