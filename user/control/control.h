/* The control socket, RUN_DIR/control, is how commands reach the daemon. A client sends one line of
 * JSON, {"command": NAME, ...}, and gets one line back: {"error": TEXT} or the command's result. A
 * result's "notices" are sentences for standard error. A request for a list gets a line for each
 * item first, and then a result that has "end". Root may ask anything; the members of one group may
 * be let in to read. */
#pragma once

#include <event2/buffer.h>
#include <event2/event.h>
#include <jansson.h>
#include <stddef.h>
#include <sys/types.h>

#include "control/request.h"

enum {
	CONTROL_MAX_REQUEST = 65536,
	CONTROL_PIECE_BYTES = 128 << 10, /* about what a stream prints in one turn of the loop */
};

/* The client's side. Borrows `request`. A reply that holds an error is a failure with that text;
 * -ECONNREFUSED means that no daemon is running. Waits for one that is starting. */
int control_ask(const char *run_dir, const json_t *request, json_t **reply, struct error *err);

/* The same for a list. `each` gets the text of an item's line, and returns false to hear no more.
 */
int control_ask_list(const char *run_dir, const json_t *request,
		     bool (*each)(void *context, const char *line), void *context, json_t **reply,
		     struct error *err);
/* Whether a daemon listens there now. Does not wait. */
bool control_has_daemon(const char *run_dir);

/* Binds or connects `fd`, however long the folder's path. Zero or a negative errno. */
int control_reach(int fd, const char *run_dir, int (*how)(int, const struct sockaddr *, socklen_t));

enum control_progress {
	CONTROL_DONE,
	CONTROL_MORE
};

/* The rest of a long reply. `more` appends a piece, which may be empty, and returns within a few
 * milliseconds. `release` is called once, also if the client leaves early. */
struct control_stream {
	enum control_progress (*more)(void *state, struct evbuffer *out);
	void (*release)(void *state);
	void *state;
};

struct control_reply {
	struct evbuffer *out;
	struct control_stream stream; /* optional, and only for a handler that succeeds */
	json_t *result;               /* in place of `out`, for a short reply; NULL at first */
	bool for_root;                /* else it must hold no secret */
};

/* For a stream that has printed the last item of a list. */
enum control_progress control_end_list(struct evbuffer *out);

/* Both add to `result`. The first takes the reference to `value`; the second ignores NULL and "".
 */
void control_set(struct control_reply *reply, const char *key, json_t *value);
void control_notice(struct control_reply *reply, const char *text);

/* Writes a JSON object to `reply`, or nothing for an empty one. */
typedef int control_handler(void *context, const struct request *request,
			    struct control_reply *reply, struct error *err);

struct control;

/* The caller must hold the lock on the folder. Clients can connect at once, and are kept waiting
 * until control_start(). */
int control_new(struct event_base *base, const char *run_dir, control_handler *handle,
		void *context, struct control **out, struct error *err);
void control_start(struct control *control);
void control_free(struct control *control);
/* Listens anew if the socket has been removed, and restores its permissions. */
int control_mend(struct control *control, struct error *err);

#define CONTROL_NO_GROUP ((gid_t)-1)
/* Lets this group's members ask what changes nothing. */
void control_admit(struct control *control, gid_t group);

/* For the middle of long work: answers the requests that change nothing. Takes NULL. */
void control_answer_questions(struct control *control);

/* Appends the value and drops the reference. */
void control_add_json(struct evbuffer *reply, json_t *value);
/* A JSON string, made or appended; bytes that are not UTF-8 become '?'. */
json_t *control_text(const char *text);
void control_add_text(struct evbuffer *reply, const char *text);
