#include "lane.h"

#include <bpf/bpf.h>
#include <err.h>
#include <stdlib.h>
#include <string.h>

#include "driver.h"
#include "driver.skel.h"
#include "support/frame.h"

enum {
	VERIFIED_FLOWS = 1000,
	ROOM = 256,
	ETHERNET = 14,
	UDP_PAYLOAD = 28, /* in an IPv4 packet */
	TCP_FLAGS = 33
};

static size_t ip_start(const struct lane *lane)
{
	return ETHERNET + (lane->traffic.tagged ? DRIVER_TAG : 0);
}

static size_t ip_size(const struct lane *lane)
{
	return (lane->traffic.ipv6 ? DRIVER_FRAME6 : DRIVER_FRAME4) - ETHERNET;
}

static size_t frame_size(const struct lane *lane)
{
	return ip_start(lane) + ip_size(lane);
}

static void set_template(struct lane *lane, uint8_t tcp_flags)
{
	const struct traffic *traffic = &lane->traffic;
	struct driver_state *state = &lane->driver->bss->state;
	const uint8_t quic[] = { 0x40, 0x07, traffic->kind == TRAFFIC_QUIC_BY_HASH ? 0x77 : 0, 0 };
	size_t ip = ip_start(lane);
	static __thread struct frame frame;

	frame_build(&frame, FRAME_SPEC(.tags = { { traffic->tagged ? 0x8100 : 0, 100 } },
				       .source = traffic->ipv6 ? "2001:db8:c::" : "0.0.0.0",
				       .destination = traffic->ipv6 ? "2001:db8:5::" : "0.0.0.0",
				       .dont_fragment = !traffic->ipv6,
				       .protocol = traffic_is_udp(traffic) ? FRAME_UDP : FRAME_TCP,
				       .destination_port = LANE_PORT, .tcp_flags = tcp_flags,
				       .ip_size = ip_size(lane)));
	memcpy(state->frame, frame.bytes, frame_size(lane));
	if (traffic->kind >= TRAFFIC_QUIC_BY_ID)
		memcpy(state->frame + ip + UDP_PAYLOAD, quic, sizeof(quic));
	if (!tcp_flags)
		state->frame[ip + TCP_FLAGS] = 0;
	state->ip_sum = 0;
	for (size_t at = ip; !traffic->ipv6 && at < ip + 10; at += 2)
		state->ip_sum += state->frame[at] | state->frame[at + 1] << 8;
}

/* A tail call reaches only a program with the driver's attach type and `frags` flag. The kernel
 * reveals neither, so each combination is tried. */
static struct driver_bpf *load_driver(int program, int combination)
{
	struct driver_bpf *driver = driver_bpf__open();
	struct bpf_program *each;
	int first = 0;

	if (!driver)
		err(1, "cannot open the driver");
	bpf_object__for_each_program(each, driver->obj) {
		bpf_program__set_flags(each, combination & 1 ? 0 : BPF_F_XDP_HAS_FRAGS);
		bpf_program__set_expected_attach_type(each, combination & 2 ? 0 : BPF_XDP);
	}
	if (driver_bpf__load(driver))
		err(1, "cannot load the driver");
	if (program < 0)
		program = bpf_program__fd(driver->progs.idle);
	if (!bpf_map_update_elem(bpf_map__fd(driver->maps.contestant), &first, &program, BPF_ANY))
		return driver;
	driver_bpf__destroy(driver);
	return NULL;
}

struct lane lane_open(const char *name, int program, const struct traffic *traffic, bool wraps)
{
	struct lane lane = { .name = name, .traffic = *traffic, .wraps = wraps };

	for (int combination = 0; !lane.driver && combination < 4; combination++)
		lane.driver = load_driver(program, combination);
	if (!lane.driver)
		errx(1, "%s: a tail call cannot reach it", name);
	lane.driver->bss->state.services = traffic->services;
	lane.driver->bss->state.quic_ids = DRIVER_QUIC_IDS;
	return lane;
}

void lane_close(struct lane *lane)
{
	driver_bpf__destroy(lane->driver);
	lane->driver = NULL;
}

/* A template without flags is for the driver that sets them. */
static const struct bpf_program *driver_program(const struct lane *lane)
{
	const struct driver_bpf *driver = lane->driver;

	if (lane->traffic.ipv6)
		return driver->progs.drive_ip6;
	if (lane->traffic.tagged)
		return driver->progs.drive_tagged;
	if (lane->traffic.kind == TRAFFIC_MIXED && !driver->bss->state.frame[ETHERNET + TCP_FLAGS])
		return driver->progs.drive_mixed;
	return lane->traffic.kind >= TRAFFIC_QUIC_BY_ID ? driver->progs.drive_quic
							: driver->progs.drive_ip4;
}

/* Leaves the last frame in `out`, and returns its size. */
static size_t run(struct lane *lane, uint32_t repeat, uint8_t out[ROOM])
{
	struct driver_bpf *driver = lane->driver;
	uint8_t in[DRIVER_FRAME6] = { 0 };
	LIBBPF_OPTS(bpf_test_run_opts, test, .data_in = in, .data_size_in = frame_size(lane),
		    .data_out = out, .data_size_out = out ? ROOM : 0, .repeat = repeat);

	driver->bss->state.seen = driver->bss->state.grown = 0;
	if (bpf_prog_test_run_opts(bpf_program__fd(driver_program(lane)), &test))
		err(1, "%s: cannot run", lane->name);
	if (test.retval != (lane->drops ? XDP_DROP : XDP_TX))
		errx(1, "%s: the wrong verdict, %u", lane->name, test.retval);
	if (lane->wraps && driver->bss->state.grown != repeat - 1)
		errx(1, "%s: wrapped only %llu of %u packets", lane->name, driver->bss->state.grown,
		     repeat - 1);
	return test.data_size_out;
}

static size_t run_flows(struct lane *lane, uint32_t first, uint32_t count, uint8_t out[ROOM])
{
	lane->driver->bss->state.flows = 0;
	lane->driver->bss->state.next = first;
	return run(lane, count, out);
}

/* Returns the last byte of the backend's address, or with no tunnel that of its MAC. */
static uint8_t verify_flow(struct lane *lane, struct lane *idle, uint32_t flow)
{
	uint8_t in[ROOM], out[ROOM], again[ROOM];
	size_t inner = run_flows(idle, flow, 1, in) - ip_start(idle),
	       size = run_flows(lane, flow, 1, out);
	struct frame_view view;
	const char *fault = frame_parse(out, size, &view);

	if (fault)
		errx(1, "%s: %s", lane->name, fault);
	if (lane->wraps && (size < inner + ETHERNET + 20 ||
			    memcmp(out + size - inner, in + ip_start(idle), inner) != 0))
		errx(1, "%s: the output is not the client's packet, wrapped", lane->name);
	if (run_flows(lane, flow, 1, again) != size || memcmp(out, again, size) != 0)
		errx(1, "%s: one flow went two ways", lane->name);
	return !lane->wraps ? out[5] : out[ETHERNET + (view.ip.version == 4 ? 19 : 39)];
}

void lane_verify(struct lane *lane, struct lane *idle, uint32_t least)
{
	bool seen[UINT8_MAX + 1] = { 0 };
	uint32_t backends = 0;

	set_template(idle, FRAME_SYN);
	set_template(lane, FRAME_SYN);
	for (uint32_t flow = 0; flow < VERIFIED_FLOWS; flow++) {
		uint8_t backend = verify_flow(lane, idle, flow);

		backends += !seen[backend];
		seen[backend] = true;
	}
	if (backends < least)
		errx(1, "%s: only %u backends got packets", lane->name, backends);
}

void lane_open_flows(struct lane *lane, uint32_t first, uint32_t count)
{
	set_template(lane, FRAME_SYN);
	run_flows(lane, first, count, NULL);
	set_template(lane, FRAME_ACK);
	run_flows(lane, first, count, NULL);
}

void lane_skip_to(struct lane *lane, uint32_t flow)
{
	lane->driver->bss->state.next = flow;
}

double lane_time(struct lane *lane, uint32_t packets)
{
	struct driver_state *state = &lane->driver->bss->state;
	enum traffic_kind kind = lane->traffic.kind;

	set_template(lane, kind == TRAFFIC_MIXED ? 0 : kind == TRAFFIC_SYN ? FRAME_SYN : FRAME_ACK);
	state->flows = lane->traffic.flows;
	state->mark = packets / 4;
	state->span = packets;
	run(lane, packets / 4 + packets + 1, NULL);
	return (double)(state->ended - state->started) / packets;
}
