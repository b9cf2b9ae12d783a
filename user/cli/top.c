/* `top`: asks the daemon for its status again and again, and shows the differences. */
#include <poll.h>
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/top/clients.h"
#include "cli/top/rates.h"
#include "cli/top/screen.h"
#include "cli/top/view.h"
#include "control/control.h"
#include "lib/clock.h"

#define KEYS "q quit   s sort by %s   arrows, space, b scroll"

static const struct cli_option interval_option = { "interval", 'i', "SECONDS",
						   "time between reports, 0.1 to 3600 (1)" };
static const struct cli_option count_option = { "count", 'n', "N",
						"print N reports one below the other, and end" };

static const struct cli_option clients_option = { "clients", 0, NULL,
						  "show the heaviest senders instead" };

struct top {
	const char *run_dir, *service;
	int interval_ms;
	json_t *status, *rates; /* the latest; there are no rates at first */
	int64_t taken_ms;
	struct clients *clients; /* with --clients */
	struct error trouble;
};

static int sample(struct top *top)
{
	json_t *request = json_pack("{ss ss*}", "command", "status", "service", top->service);
	json_t *status;
	int64_t now = clock_now_ms();
	int result = control_ask(top->run_dir, request, &status, &top->trouble);

	json_decref(request);
	if (result)
		return result;
	json_decref(top->rates);
	top->rates = top->status ? rates_between(top->status, status, (now - top->taken_ms) / 1e3)
				 : NULL;
	if (top->clients && top->rates)
		clients_report(top->clients, top->rates);
	json_decref(top->status);
	top->status = status;
	top->taken_ms = now;
	top->trouble.text[0] = '\0';
	return 0;
}

/* Of the time until `due`, how long may be waited before the next call. */
static int next_pause(struct top *top, int64_t due)
{
	int64_t left = due - clock_now_ms();

	if (top->clients)
		clients_poll(top->clients, &top->trouble);
	if (top->clients && left > CLIENTS_POLL_MS)
		return CLIENTS_POLL_MS;
	return left > 0 ? left : 0;
}

static void print_view(FILE *out, const struct top *top, const struct view *view)
{
	if (top->clients)
		clients_print(out, top->rates);
	else
		view_print(out, view, top->rates);
}

static int print_reports(struct top *top, uint64_t count, bool json)
{
	for (uint64_t i = 0; !count || i < count; i++) {
		int64_t due = clock_now_ms() + top->interval_ms;

		for (int pause; (pause = next_pause(top, due));)
			poll(NULL, 0, pause);
		if (*top->trouble.text || sample(top))
			return cli_fail("%s", top->trouble.text);
		if (i && !json)
			putchar('\n');
		if (!json)
			print_view(stdout, top, &(struct view){ .most_rows = SIZE_MAX });
		else if (cli_print_json(json_incref(top->rates)))
			return EXIT_FAILURE;
		if (fflush(stdout))
			break;
	}
	return 0;
}

static void draw(const struct top *top, struct view *view)
{
	size_t height = screen_height(), rows = view_row_count(top->rates), size;
	char *lines = NULL, keys[sizeof(KEYS) + 16];
	FILE *out = open_memstream(&lines, &size);

	if (!out)
		return;
	view->most_rows = height > VIEW_HEAD_LINES + 1 ? height - VIEW_HEAD_LINES - 1 : 1;
	if (view->first_row + view->most_rows > rows)
		view->first_row = rows > view->most_rows ? rows - view->most_rows : 0;
	if (top->rates && !*top->trouble.text)
		print_view(out, top, view);
	else
		fputs(*top->trouble.text ? top->trouble.text : "Measuring...", out);
	snprintf(keys, sizeof(keys), KEYS, view->busiest_first ? "file order" : "rate");
	if (!fclose(out))
		screen_draw(lines, keys);
	free(lines);
}

static void obey(struct view *view, enum key key)
{
	size_t step = key == KEY_UP || key == KEY_DOWN ? 1 : view->most_rows;

	if (key == KEY_SORT)
		view->busiest_first = !view->busiest_first;
	else if (key == KEY_DOWN || key == KEY_PAGE_DOWN)
		view->first_row += step;
	else if (key == KEY_UP || key == KEY_PAGE_UP)
		view->first_row -= step < view->first_row ? step : view->first_row;
}

/* Outlasts a restart of the daemon. */
static void fill_screen(struct top *top)
{
	struct view view = { .coloured = !getenv("NO_COLOR") };
	int64_t due = clock_now_ms() + top->interval_ms;
	enum key key = KEY_NONE;

	while (key != KEY_QUIT) {
		obey(&view, key);
		if (clock_now_ms() >= due) {
			sample(top);
			due = clock_now_ms() + top->interval_ms;
		}
		draw(top, &view);
		do
			key = screen_key(next_pause(top, due));
		while (top->clients && key == KEY_NONE && clock_now_ms() < due);
	}
	screen_close();
}

static int read_interval(const struct cli_args *args, int *ms)
{
	const char *text = cli_value(args, &interval_option) ?: "1";
	char *end;
	double seconds = strtod(text, &end);

	if ((*end && strcmp(end, "s")) || !(seconds >= 0.1 && seconds <= 3600))
		return cli_misuse(args, "--interval \"%s\" is not from 0.1 to 3600 seconds", text);
	*ms = (int)(seconds * 1000);
	return 0;
}

static int run_top(const struct cli_args *args)
{
	struct top top = { .run_dir = args->run_dir,
			   .service = args->operand_count ? args->operands[0] : NULL };
	const char *count_text = cli_value(args, &count_option);
	bool json = cli_has(args, &cli_json_option);
	uint64_t count = 0;
	int status = 0;

	if (read_interval(args, &top.interval_ms) ||
	    (count_text && cli_number(args, "--count", count_text, 1, UINT32_MAX, &count)))
		return EXIT_USAGE;
	if (sample(&top))
		return cli_fail("%s", top.trouble.text);
	if (cli_has(args, &clients_option) &&
	    clients_open(args->pin_dir, top.service, &top.clients, &top.trouble))
		status = cli_fail("%s", top.trouble.text);
	else if (!json && !count && screen_open())
		fill_screen(&top);
	else
		status = print_reports(&top, count, json);
	clients_close(top.clients);
	json_decref(top.rates);
	json_decref(top.status);
	return status;
}

const struct cli_command command_top = {
	.name = "top",
	.operands = "[SERVICE]",
	.most = 1,
	.summary = "Show live rates, shares, states and drops",
	.details =
		"Fills the terminal until q is pressed. With --count or --json, or into a pipe,\n"
		"it prints one report after another. SLOTS is a backend's part of the table, and\n"
		"SHARE its part of the service's packets. --clients samples packets as `trace`\n"
		"does, so the two cannot run at once.",
	.options = (const struct cli_option *const[]){ &interval_option, &count_option,
						       &clients_option, &cli_json_option, NULL },
	.run = run_top,
};
