/* `doctor`: checks a balancer or a backend, and changes nothing. */
#include <stdlib.h>
#include <string.h>
#include <sys/sysinfo.h>

#include "cli/commands.h"
#include "doctor/backend.h"

static const struct cli_option service_option = { "service", 0, "NAME", "check this service only" };
static const struct cli_option no_probe_option = { "no-probe", 0, NULL,
						   "send no probe to the backends" };
static const struct cli_option strict_option = { "strict", 0, NULL, "fail on a warning too" };
static const struct cli_option backend_option = { "backend", 'b', NULL,
						  "check this host as a backend" };
static const struct cli_option address_option = { "address", 0, "ADDRESS",
						  "backend: a service address; repeats" };
static const struct cli_option forward_option = { "forward", 0, "METHOD",
						  "backend: the service's `forward` (ipip)" };
static const struct cli_option gue_port_option = { "gue-port", 0, "PORT",
						   "backend: GUE's UDP port (6080)" };
static const struct cli_option port_option = { "port", 0, "PORT",
					       "backend: where a server must listen" };
static const struct cli_option udp_option = { "udp", 0, NULL, "backend: --port is for UDP" };
static const struct cli_option from_option = { "from", 0, "ADDRESS",
					       "backend: a balancer's address or prefix" };
static const struct cli_option client_option = {
	"client", 0, "ADDRESS", "backend: a client (one behind the default route)"
};
static const struct cli_option interface_option = {
	"interface", 'i', "IFACE", "backend: where traffic arrives (by the routes)"
};

/* The first of these describe a service, which a file does too. */
static const struct cli_option *const backend_options[] = {
	&address_option, &forward_option, &gue_port_option, &port_option,
	&udp_option,     &from_option,    &client_option,   &interface_option,
};
enum {
	SERVICE_OPTIONS = 5
};

static int check_usage(const struct cli_args *args)
{
	bool backend = cli_has(args, &backend_option), file = cli_has(args, &cli_config_option);

	for (size_t i = 0; i < sizeof(backend_options) / sizeof(*backend_options); i++) {
		const struct cli_option *option = backend_options[i];

		if (cli_has(args, option) && !backend)
			return cli_misuse(args, "--%s needs --backend", option->name);
		if (cli_has(args, option) && file && i < SERVICE_OPTIONS)
			return cli_misuse(args, "--%s and -c exclude each other", option->name);
	}
	if (backend && !file && cli_has(args, &service_option))
		return cli_misuse(args, "with --backend, --service needs -c");
	return 0;
}

/* Gives a view of the configuration with the one service that was asked for, if one was. */
static int narrow(const struct cli_args *args, const struct config *config, struct config *view)
{
	const char *name = cli_value(args, &service_option);

	*view = *config;
	if (!name)
		return 0;
	view->service_count = 1;
	return cli_find_service(config, name, &view->services);
}

static void check_configured(struct doctor *doctor, bool probe)
{
	doctor_check_interfaces(doctor);
	doctor_check_rules(doctor);
	doctor_check_firewall(doctor);
	doctor_check_peers(doctor);
	doctor_check_services(doctor);
	if (doctor->privileged)
		doctor_check_paths(doctor, probe);
	else
		doctor_check_addresses(doctor);
}

static int check_balancer(const struct cli_args *args, struct doctor *doctor)
{
	struct config *whole, view;
	int status;

	doctor_check_kernel(doctor);
	doctor_check_bpf(doctor);
	doctor_check_daemon(doctor, cli_value(args, &cli_config_option));
	doctor_check_stored(doctor);
	whole = doctor->config;
	if (!whole)
		return 0;
	status = narrow(args, whole, &view);
	doctor->whole = whole;
	doctor->config = &view;
	if (!status)
		check_configured(doctor, !cli_has(args, &no_probe_option));
	doctor->whole = doctor->config = NULL;
	config_free(whole);
	return status;
}

static int read_port(const struct cli_args *args, const struct cli_option *option, const char *what,
		     uint16_t *out)
{
	uint64_t port = *out;

	if (cli_has(args, option) &&
	    cli_number(args, what, cli_value(args, option), 1, UINT16_MAX, &port))
		return EXIT_USAGE;
	*out = port;
	return 0;
}

static int read_address(const struct cli_args *args, const struct cli_option *option,
			const char *what, struct address *out)
{
	return cli_has(args, option) ? cli_address(args, what, cli_value(args, option), out) : 0;
}

static int read_balancer(const struct cli_args *args, struct expected_service *expected)
{
	struct prefix prefix;

	if (!cli_has(args, &from_option))
		return 0;
	if (cli_prefix(args, "--from", cli_value(args, &from_option), &prefix))
		return EXIT_USAGE;
	expected->balancer = prefix.address;
	expected->balancer_host_bits = 8 * address_size(&prefix.address) - prefix.length;
	return 0;
}

static int read_forward(const struct cli_args *args, enum config_forward *out)
{
	const char *text = cli_value(args, &forward_option)
				   ?: cli_has(args, &gue_port_option) ? "gue"
								      : "ipip";
	int found = forward_find(text);

	if (found < 0)
		return cli_misuse(args, "--forward \"%s\" is not ipip, gue, l2, nat or fullnat",
				  text);
	*out = found;
	return 0;
}

static int read_expected(const struct cli_args *args, const struct nics *nics,
			 struct expected_service *expected, struct config_range *port)
{
	const char *interface = cli_value(args, &interface_option);

	*expected = (struct expected_service){ .gue_port = CONFIG_DEFAULT_GUE_PORT, .ports = port };
	if (read_forward(args, &expected->forward) ||
	    read_port(args, &gue_port_option, "--gue-port", &expected->gue_port) ||
	    read_port(args, &port_option, "--port", &port->first) ||
	    read_balancer(args, expected) ||
	    read_address(args, &client_option, "--client", &expected->client))
		return EXIT_USAGE;
	port->last = port->first;
	expected->port_count = port->first != 0;
	expected->protocols[cli_has(args, &udp_option) ? PROTOCOL_UDP : PROTOCOL_TCP] = true;
	expected->nic = interface ? nics_named(nics, interface) : NULL;
	if (interface && !expected->nic)
		return cli_fail("%s: no such interface; `ip link` lists them", interface);
	return 0;
}

static int check_expected_by_file(const struct cli_args *args, struct backend_host *host,
				  const struct expected_service *given)
{
	struct config *config, view;
	int status = cli_load_config(args, &config);

	if (status)
		return status;
	status = narrow(args, config, &view);
	if (!status)
		backend_check_configured(host, &view, given);
	config_free(config);
	return status;
}

static int check_expected(const struct cli_args *args, struct backend_host *host,
			  struct expected_service expected)
{
	const char *text;

	if (cli_has(args, &cli_config_option))
		return check_expected_by_file(args, host, &expected);
	if (!cli_has(args, &address_option))
		backend_check_evident(host, &expected);
	for (size_t i = 0; (text = cli_nth(args, &address_option, i)); i++) {
		if (cli_address(args, "--address", text, &expected.address))
			return EXIT_USAGE;
		backend_check(host, expected);
	}
	return 0;
}

static int check_backend(const struct cli_args *args, struct doctor *doctor)
{
	struct config_range port = { 0 };
	struct backend_host host;
	struct expected_service expected;
	struct error err;
	int status = read_expected(args, &doctor->nics, &expected, &port);

	if (status)
		return status;
	if (backend_open(&host, doctor, &err))
		return cli_fail("%s", err.text);
	doctor_check_kernel(doctor);
	status = check_expected(args, &host, expected);
	backend_close(&host);
	return status;
}

static int report(const struct cli_args *args, const struct findings *findings)
{
	json_int_t errors = findings->counts[LEVEL_ERROR],
		   warnings = findings->counts[LEVEL_WARNING];
	bool failed = errors || (warnings && cli_has(args, &strict_option));

	if (!cli_has(args, &cli_json_option))
		findings_print(findings);
	else if (cli_print_json(json_pack("{sb sI sI sO}", "ok", !failed, "errors", errors,
					  "warnings", warnings, "findings", findings->list)))
		return EXIT_FAILURE;
	return failed ? EXIT_FAILURE : 0;
}

static int run_doctor(const struct cli_args *args)
{
	struct doctor doctor = { .run_dir = args->run_dir,
				 .pin_dir = args->pin_dir,
				 .cpus = get_nprocs() };
	int status = check_usage(args), result;

	if (status)
		return status;
	result = nics_read(&doctor.nics);
	if (result)
		status = cli_fail("cannot list the network devices: %s", strerror(-result));
	else if (cli_has(args, &backend_option))
		status = check_backend(args, &doctor);
	else
		status = check_balancer(args, &doctor);
	status = status ?: report(args, &doctor.findings);
	json_decref(doctor.findings.list);
	json_decref(doctor.status);
	nics_free(&doctor.nics);
	return status;
}

const struct cli_command command_doctor = {
	.name = "doctor",
	.summary = "Find out why a balancer or a backend does not forward",
	.details = "Prints each finding with the command that mends it, and changes nothing. The\n"
		   "exit status is 1 if there is an error.\n\n"
		   "On a balancer it checks the configuration in force, or the file if no daemon\n"
		   "runs or -c is given, and sends a probe through each backend.\n\n"
		   "With --backend it checks the services that -c gives this host, or each\n"
		   "--address, or else the addresses of the agent or of lo.",
	.options =
		(const struct cli_option *const[]){
			&cli_config_option, &service_option, &no_probe_option, &strict_option,
			&cli_json_option, &backend_option, &address_option, &forward_option,
			&gue_port_option, &port_option, &udp_option, &from_option, &client_option,
			&interface_option, NULL },
	.run = run_doctor,
};
