/* What a probe is asked to do, and how it can end. */
#pragma once

#include "config/config.h"

/* What equal checks have in common. Padding is zero, so that it serves as a key. */
struct check_method {
	struct config_health health;
	/* For a backend without a port of its own: the port to probe, and whether flows go there.
	 */
	uint16_t usual_port;
	bool usual_port_serves;
	bool proxy_protocol;
	/* With `via: forward`, else zero. */
	enum config_forward forward;
	uint16_t gue_port;
};

enum probe_result {
	PROBE_PASSED,
	PROBE_FAILED,     /* the backend has answered, and the answer is wrong */
	PROBE_UNANSWERED, /* a failure too, but the network on the way may be at fault */
	PROBE_CUT_OFF,    /* this host has no link or no route towards the backend */
	PROBE_UNSENT,     /* it lacks a socket, a privilege or a file */
};

static inline bool probe_is_failure(enum probe_result result)
{
	return result == PROBE_FAILED || result == PROBE_UNANSWERED;
}

/* The last error that the network sent, kept from one probe to the next until one passes. */
struct refusal {
	int64_t at;
	enum probe_result result;
	char *text; /* NULL without one */
};

struct probe_target {
	const struct check_method *method;
	struct config_backend backend; /* its address, port and MAC */
	struct address destination;    /* the backend, or under direct return a service address */
	uint16_t port;
	bool proxy_header; /* a stream starts with that of the PROXY protocol */
	struct refusal *refusal;
};

/* Why an exchange could not start or go on. */
struct probe_fault {
	enum probe_result result;
	char text[256];
};

/* All return -1. The last two take a positive errno, and judge whose fault it is: of an exchange
 * under way, and of a first packet that the kernel would not send. */
int probe_fault_set(struct probe_fault *fault, enum probe_result result, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
int probe_fault_system(struct probe_fault *fault, int number);
int probe_fault_sending(struct probe_fault *fault, int number);
