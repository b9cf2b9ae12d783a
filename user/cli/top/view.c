#include "cli/top/view.h"

#include <stdlib.h>
#include <string.h>

#include "cli/cli.h"
#include "cli/top/rates.h"
#include "lib/escape.h"

enum {
	NARROWEST_NAME = 17,
	WIDEST_NAME = 49 /* an indented IPv6 address with a port */
};

struct page {
	FILE *out;
	const struct view *view;
	size_t name_width, row;
};

struct figure {
	char text[32];
};

/* Three digits and a prefix, as in 12.3k. */
static struct figure scaled(double value)
{
	static const char *const prefixes[] = { "", "k", "M", "G", "T" };
	struct figure figure;
	size_t step = 0;

	for (; value >= 999.5 && step < 4; step++)
		value /= 1000;
	snprintf(figure.text, sizeof(figure.text), "%.3g%s",
		 value > 0 && value < 0.01 ? 0.01 : value, prefixes[step]);
	return figure;
}
#define SCALED(object, key) scaled(rates_number(object, key)).text

static const char *style(const struct page *page, const char *sequence)
{
	return page->view->coloured ? sequence : "";
}

static bool next_row_shows(struct page *page)
{
	size_t row = page->row++;

	return row >= page->view->first_row && row - page->view->first_row < page->view->most_rows;
}

static int by_rate(const void *a, const void *b)
{
	const json_t *one = *(json_t *const *)a, *other = *(json_t *const *)b;
	double excess =
		rates_number(one, "packets_per_second") - rates_number(other, "packets_per_second");

	if (excess != 0)
		return excess > 0 ? -1 : 1;
	return strverscmp(json_field_text(one, "name"), json_field_text(other, "name"))
		       ?: strverscmp(json_field_text(one, "address"),
				     json_field_text(other, "address"));
}

static void print_each(struct page *page, const json_t *list,
		       void (*print)(struct page *page, const json_t *item))
{
	size_t count = json_array_size(list);
	json_t **items = calloc(count + 1, sizeof(*items));

	if (!items)
		return;
	for (size_t i = 0; i < count; i++)
		items[i] = json_array_get(list, i);
	if (page->view->busiest_first)
		qsort(items, count, sizeof(*items), by_rate);
	for (size_t i = 0; i < count; i++)
		print(page, items[i]);
	free(items);
}

/* The columns that services and backends share, and then `drops`. */
static void print_figures(const struct page *page, const json_t *row, const char *drops)
{
	bool replies = json_object_get(row, "reply_packets_per_second");

	fprintf(page->out, " %5s %5s %5s %5s", SCALED(row, "packets_per_second"),
		SCALED(row, "bits_per_second"), SCALED(row, "connections_per_second"),
		SCALED(row, "flows"));
	if (*drops || replies)
		fprintf(page->out, " %6s", drops);
	if (replies)
		fprintf(page->out, " %7s %7s", SCALED(row, "reply_packets_per_second"),
			SCALED(row, "reply_bits_per_second"));
	fprintf(page->out, "%s\n", style(page, "\033[0m"));
}

static void print_backend(struct page *page, const json_t *backend)
{
	const char *state = json_field_text(backend, "state");
	const char *colour = !strcmp(state, "up")     ? "\033[32m"
			     : !strcmp(state, "down") ? "\033[31m"
						      : "\033[33m";

	if (!next_row_shows(page))
		return;
	fprintf(page->out, "  %-*s %s%-8s%s %6.0f %5.1f%% %5.1f%%", (int)page->name_width - 2,
		BACKEND_LABEL(backend), style(page, colour), state, style(page, "\033[0m"),
		rates_number(backend, "weight"), 100 * rates_number(backend, "slot_share"),
		100 * rates_number(backend, "packet_share"));
	print_figures(page, backend, "");
}

static void print_service(struct page *page, const json_t *service)
{
	const json_t *backends = json_object_get(service, "backends");
	const char *name = json_field_text(service, "name");
	size_t width = escape_characters(name), up = 0;
	char count[48];

	for (size_t i = 0; i < json_array_size(backends); i++)
		up += !strcmp(json_field_text(json_array_get(backends, i), "state"), "up");
	snprintf(count, sizeof(count), "%zu/%zu up", up, json_array_size(backends));
	if (next_row_shows(page)) {
		fprintf(page->out, "%s%s%*s %-29s", style(page, "\033[1m"), name,
			width < page->name_width ? (int)(page->name_width - width) : 0, "", count);
		print_figures(page, service, SCALED(service, "drops_per_second"));
	}
	print_each(page, backends, print_backend);
}

static size_t name_width(const json_t *services)
{
	size_t widest = NARROWEST_NAME, s, b;
	json_t *service, *backend;

	json_array_foreach(services, s, service) {
		if (escape_characters(json_field_text(service, "name")) > widest)
			widest = escape_characters(json_field_text(service, "name"));
		json_array_foreach(json_object_get(service, "backends"), b, backend)
			if (strlen(BACKEND_LABEL(backend)) + 2 > widest)
				widest = strlen(BACKEND_LABEL(backend)) + 2;
	}
	return widest < WIDEST_NAME ? widest : WIDEST_NAME;
}

static void print_head(const struct page *page, const json_t *rates)
{
	bool replies = json_object_get(rates, "reply_packets_per_second");
	const char *reason;
	json_t *rate;

	fprintf(page->out, "Forwarded: %s packets/s, %s bits/s; %s open flows on record\n",
		SCALED(rates, "packets_per_second"), SCALED(rates, "bits_per_second"),
		SCALED(rates, "flows"));
	fprintf(page->out, "Dropped:   %s packets/s", SCALED(rates, "drops_per_second"));
	json_object_foreach(json_object_get(rates, "drops"), reason, rate)
		if (json_number_value(rate) > 0)
			fprintf(page->out, ", %s%s %s%s", style(page, "\033[31m"), reason,
				scaled(json_number_value(rate)).text, style(page, "\033[0m"));
	fputc('\n', page->out);
	if (replies)
		fprintf(page->out, "Replies:   %s packets/s, %s bits/s",
			SCALED(rates, "reply_packets_per_second"),
			SCALED(rates, "reply_bits_per_second"));
	fprintf(page->out,
		"\n%s%-*s STATE    WEIGHT  SLOTS  SHARE PKT/S BIT/S NEW/S FLOWS DROP/S%s%s\n",
		style(page, "\033[7m"), (int)page->name_width, "SERVICE",
		replies ? " REPLY/S R.BIT/S" : "", style(page, "\033[0m"));
}

size_t view_row_count(const json_t *rates)
{
	size_t rows = 0, i;
	json_t *service;

	json_array_foreach(json_object_get(rates, "services"), i, service)
		rows += 1 + json_array_size(json_object_get(service, "backends"));
	return rows;
}

void view_print(FILE *out, const struct view *view, const json_t *rates)
{
	const json_t *services = json_object_get(rates, "services");
	struct page page = { out, view, name_width(services), 0 };

	print_head(&page, rates);
	print_each(&page, services, print_service);
}
