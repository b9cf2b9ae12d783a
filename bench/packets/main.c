/* Times the balancer for each kind of traffic. Arguments narrow the run to the cases whose title
 * holds one of them. In the environment:
 *
 *   KATRAN_OBJ  Katran's balancer object, to time beside it
 *   BASELINE    another build of this program, to time beside it
 *   CHART       an SVG file to draw
 *   QUICK       shorter rounds */
#include <unistd.h>

#include "balancer.h"
#include "baseline.h"
#include "nat.h"
#include "race.h"
#include "two_cpus.h"

/* Past the flows that the checks of the output have used. */
#define FIRST_FLOODED 1000000

struct field {
	struct lane *lanes[CONTESTANTS];
	struct balancer balancer;
};

static double time_lane(void *context, enum contestant who, uint32_t packets)
{
	struct field *field = context;
	struct lane *lane = field->lanes[who];

	if (who == RINGLB)
		balancer_tick(&field->balancer);
	return lane && lane->driver ? lane_time(lane, packets) : 0;
}

static void run_case(const struct bench_case *bench)
{
	struct lane *katran = race_katran(&bench->traffic);
	struct baseline baseline = baseline_open(bench);
	struct balancer balancer = balancer_open(bench);
	struct lane idle = lane_open("idle", LANE_IDLE, &bench->traffic, false);
	struct lane ringlb = case_lane("ringlb", dataplane_program_fd(balancer.dataplane), bench);
	struct field field = { { &idle, &ringlb, &baseline.lane, katran }, balancer };
	struct dataplane_totals totals;
	struct bench_result result;

	lane_skip_to(&ringlb, FIRST_FLOODED);
	if (baseline.lane.driver)
		lane_skip_to(&baseline.lane, FIRST_FLOODED);
	result = race(time_lane, &field);
	dataplane_sweep(balancer.dataplane);
	dataplane_totals(balancer.dataplane, &totals);
	result.title = bench->title;
	result.must = bench->must;
	result.aim = bench->aim;
	result.records = totals.flows;
	result.unrecorded = totals.flow_table_full;
	report_add(&result);
	lane_close(&ringlb);
	lane_close(&idle);
	balancer_close(&balancer);
	baseline_close(&baseline);
}

int main(int argc, char **argv)
{
	bool two_cpus = sysconf(_SC_NPROCESSORS_ONLN) > 1;

	(void)argc;
	if (setting("SERVE_CASE"))
		return baseline_serve(setting("SERVE_CASE"));
	pin_to_cpu(two_cpus);
	report_start(argv + 1);
	for (size_t i = 0; i < bench_case_count; i++)
		if (report_wants(bench_cases[i].title))
			run_case(&bench_cases[i]);
	nat_cases_run();
	report_end();
	for (size_t i = 0; two_cpus && report_wants("Two CPUs") && i < bench_case_count; i++)
		if (bench_cases[i].two_cpus)
			two_cpus_report(&bench_cases[i]);
	return 0;
}
