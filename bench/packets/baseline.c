#include "baseline.h"

#include <bpf/bpf.h>
#include <err.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "balancer.h"
#include "race.h"

enum {
	TICK_MS = 400
};

struct baseline baseline_open(const struct bench_case *bench)
{
	struct baseline baseline = { 0 };
	char id[16];
	int program;

	if (!setting("BASELINE"))
		return baseline;
	setenv("SERVE_CASE", bench->title, true);
	baseline.answers = popen("exec \"$BASELINE\"", "re");
	if (!baseline.answers || !fgets(id, sizeof(id), baseline.answers))
		return baseline;
	program = bpf_prog_get_fd_by_id(strtoul(id, NULL, 10));
	if (program < 0)
		err(1, "cannot reach the baseline's program");
	baseline.lane = case_lane("baseline", program, bench);
	close(program);
	return baseline;
}

void baseline_close(struct baseline *baseline)
{
	lane_close(&baseline->lane);
	if (baseline->answers)
		pclose(baseline->answers);
}

static void serve(const struct bench_case *bench)
{
	struct balancer balancer = balancer_open(bench);
	struct pollfd output = { .fd = STDOUT_FILENO };
	struct bpf_prog_info info = { 0 };
	uint32_t size = sizeof(info);

	if (bpf_obj_get_info_by_fd(dataplane_program_fd(balancer.dataplane), &info, &size))
		err(1, "cannot find the program's id");
	printf("%u\n", info.id);
	fflush(stdout);
	while (!poll(&output, 1, TICK_MS))
		balancer_tick(&balancer);
	balancer_close(&balancer);
}

int baseline_serve(const char *title)
{
	for (size_t i = 0; i < bench_case_count; i++)
		if (!strcmp(bench_cases[i].title, title))
			serve(&bench_cases[i]);
	return 0;
}
