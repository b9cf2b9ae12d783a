/* Finds a veth's peer. The kernel gives only a number for its namespace, so the namespaces that
 * have a name or a process are tried in turn. */
#include <fcntl.h>
#include <glob.h>
#include <linux/net_namespace.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "doctor/nic.h"

static int note_id(const struct nlmsghdr *message, void *id)
{
	netlink_copy(netlink_find(message, sizeof(struct rtgenmsg), NETNSA_NSID), id, sizeof(int));
	return MNL_CB_OK;
}

static int namespace_id(struct mnl_socket *socket, int fd)
{
	struct rtgenmsg header = { 0 };
	struct netlink_request request;
	struct nlmsghdr *message = netlink_start(&request, RTM_GETNSID, 0, &header, sizeof(header));
	int id = -1;

	mnl_attr_put_u32(message, NETNSA_FD, fd);
	netlink_ask(socket, message, note_id, &id);
	return id;
}

static bool copy_nic(const struct nics *nics, uint32_t ifindex, struct nic *out)
{
	const struct nic *nic = nics_find(nics, ifindex);

	if (nic)
		*out = *nic;
	return nic;
}

static bool read_abroad(int netns, uint32_t ifindex, struct nic *out)
{
	int home = open("/proc/self/ns/net", O_RDONLY | O_CLOEXEC);
	struct nics theirs;
	bool found = false;

	if (home < 0)
		return false;
	if (!setns(netns, CLONE_NEWNET)) {
		found = !nics_read(&theirs) && copy_nic(&theirs, ifindex, out);
		nics_free(&theirs);
		/* Every later check and probe would be about the wrong host. */
		if (setns(home, CLONE_NEWNET)) {
			perror("cannot return to this network namespace");
			exit(EXIT_FAILURE);
		}
	}
	close(home);
	return found;
}

bool nics_peer(const struct nics *nics, const struct nic *veth, struct veth_peer *out)
{
	glob_t paths = { 0 };
	bool found = false;

	out->netns[0] = '\0';
	if (veth->link_netns < 0)
		return copy_nic(nics, veth->link, &out->nic);
	glob("{/run/netns/*,/proc/[0-9]*/ns/net}", GLOB_BRACE, NULL, &paths);
	for (size_t i = 0; !found && i < paths.gl_pathc; i++) {
		int fd = open(paths.gl_pathv[i], O_RDONLY | O_CLOEXEC);

		if (fd < 0)
			continue;
		found = namespace_id(nics->socket, fd) == veth->link_netns &&
			read_abroad(fd, veth->link, &out->nic);
		snprintf(out->netns, sizeof(out->netns), "%s", paths.gl_pathv[i]);
		close(fd);
	}
	globfree(&paths);
	return found;
}
