#include "control/door.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/control.h"

static const char *path_of(const struct door *door, char path[PATH_MAX])
{
	snprintf(path, PATH_MAX, "%s/control", door->run_dir);
	return path;
}
#define PATH_OF(door) path_of(door, (char[PATH_MAX]){ 0 })

static int bind_privately(int fd, const struct sockaddr *address, socklen_t size)
{
	mode_t mask = umask(0177);
	int result = bind(fd, address, size);

	umask(mask);
	return result ? result : listen(fd, SOMAXCONN);
}

int door_open(struct door *door, struct error *err)
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), result;
	const char *path = PATH_OF(door);
	struct stat file = { 0 };

	if (fd < 0)
		return error_system(err, -errno, "%s: cannot listen", path);
	unlink(path);
	result = control_reach(fd, door->run_dir, bind_privately);
	if (result) {
		close(fd);
		return error_system(err, result, "%s: cannot listen", path);
	}
	if (door->fd >= 0)
		close(door->fd);
	stat(path, &file);
	door->fd = fd;
	door->device = file.st_dev;
	door->inode = file.st_ino;
	return 0;
}

bool door_is_there(const struct door *door)
{
	struct stat file;

	return !lstat(PATH_OF(door), &file) && file.st_dev == door->device &&
	       file.st_ino == door->inode;
}

void door_close(struct door *door)
{
	if (door->fd < 0)
		return;
	if (door_is_there(door))
		unlink(PATH_OF(door));
	close(door->fd);
	door->fd = -1;
}

void door_set_permissions(const struct door *door)
{
	const mode_t passable = S_IXGRP | S_IXOTH,
		     wanted = door->group == CONTROL_NO_GROUP ? 0600 : 0666;
	const char *path = PATH_OF(door);
	struct stat file;

	if (!lstat(path, &file) && S_ISSOCK(file.st_mode) && (file.st_mode & ALLPERMS) != wanted)
		chmod(path, wanted);
	if (door->group != CONTROL_NO_GROUP && !stat(door->run_dir, &file) &&
	    (file.st_mode & passable) != passable)
		chmod(door->run_dir, (file.st_mode & ALLPERMS) | passable);
}

static bool has_further_group(int connection, gid_t group)
{
	socklen_t size = 0;
	bool found = false;
	gid_t *groups;

	getsockopt(connection, SOL_SOCKET, SO_PEERGROUPS, NULL, &size);
	groups = size ? malloc(size) : NULL;
	if (groups && !getsockopt(connection, SOL_SOCKET, SO_PEERGROUPS, groups, &size))
		for (size_t i = 0; i < size / sizeof(*groups); i++)
			found |= groups[i] == group;
	free(groups);
	return found;
}

enum door_rank door_rank(const struct door *door, int connection)
{
	struct ucred peer;
	socklen_t size = sizeof(peer);

	if (getsockopt(connection, SOL_SOCKET, SO_PEERCRED, &peer, &size))
		return DOOR_STRANGER;
	if (peer.uid == 0 || peer.uid == geteuid())
		return DOOR_ROOT;
	if (door->group != CONTROL_NO_GROUP &&
	    (peer.gid == door->group || has_further_group(connection, door->group)))
		return DOOR_READER;
	return DOOR_STRANGER;
}

void door_turn_away(int connection, enum door_rank rank)
{
	const char *reply =
		rank == DOOR_STRANGER
			? "{\"error\": \"only root may use the control socket, and the members of "
			  "`status_group` to read\"}\n"
			: "{\"error\": \"the daemon has too many clients; try again\"}\n";

	send(connection, reply, strlen(reply), MSG_NOSIGNAL);
	close(connection);
}
