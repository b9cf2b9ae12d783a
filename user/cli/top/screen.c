#include "cli/top/screen.h"

#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <termios.h>
#include <unistd.h>

/* The alternate screen, no cursor, and no wrapping; then the reverse. */
#define ENTER "\033[?1049h\033[?25l\033[?7l"
#define LEAVE "\033[?7h\033[?25h\033[?1049l"

enum {
	USUAL_HEIGHT = 24
};

static struct termios usual;
static int signals = -1;

static void enter(void)
{
	struct termios raw = usual;

	raw.c_lflag &= ~(ICANON | ECHO);
	raw.c_cc[VMIN] = 1;
	tcsetattr(STDIN_FILENO, TCSANOW, &raw);
	fputs(ENTER, stdout);
}

static void leave(void)
{
	fputs(LEAVE, stdout);
	fflush(stdout);
	tcsetattr(STDIN_FILENO, TCSAFLUSH, &usual);
}

/* At once, since the process may be waiting for a daemon that does not answer. */
static void on_ending(int number)
{
	(void)number;
	tcsetattr(STDIN_FILENO, TCSAFLUSH, &usual);
	_exit(write(STDOUT_FILENO, LEAVE, sizeof(LEAVE) - 1) < 0);
}

bool screen_open(void)
{
	static const int endings[] = { SIGINT, SIGTERM, SIGHUP, SIGQUIT };
	sigset_t set;

	if (!isatty(STDOUT_FILENO) || !strcmp(getenv("TERM") ?: "", "dumb") ||
	    tcgetattr(STDIN_FILENO, &usual))
		return false;
	sigemptyset(&set);
	sigaddset(&set, SIGTSTP);
	sigaddset(&set, SIGWINCH);
	signals = signalfd(-1, &set, SFD_CLOEXEC);
	if (signals < 0)
		return false;
	sigprocmask(SIG_BLOCK, &set, NULL);
	for (size_t i = 0; i < sizeof(endings) / sizeof(*endings); i++)
		sigaction(endings[i], &(struct sigaction){ .sa_handler = on_ending }, NULL);
	setvbuf(stdout, NULL, _IOFBF, 0);
	enter();
	return true;
}

void screen_close(void)
{
	leave();
	close(signals);
}

size_t screen_height(void)
{
	struct winsize size;

	return ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) || !size.ws_row ? USUAL_HEIGHT : size.ws_row;
}

void screen_draw(const char *lines, const char *footer)
{
	size_t height = screen_height();

	for (size_t row = 1; row < height; row++) {
		int length = strcspn(lines, "\n");

		printf("\033[%zuH\033[K%.*s", row, length, lines);
		lines += length + (lines[length] != '\0');
	}
	printf("\033[%zuH\033[K%s", height, footer);
	fflush(stdout);
}

static enum key take_signal(void)
{
	struct signalfd_siginfo info;

	if (read(signals, &info, sizeof(info)) != sizeof(info) || info.ssi_signo == SIGWINCH)
		return KEY_NONE;
	leave();
	raise(SIGSTOP);
	enter();
	return KEY_NONE;
}

/* Reads one byte, so that keys typed together all count. Arrows end in A and B; the page keys have
 * 5 and 6 in the same place. */
static enum key take_key(void)
{
	static const char endings[] = "AB56", letters[] = "kjb ";
	static char recent[3];
	const char *ending;

	memmove(recent, recent + 1, 2);
	if (read(STDIN_FILENO, &recent[2], 1) != 1)
		return KEY_QUIT;
	ending = strchr(endings, recent[2]);
	if (recent[0] == '\033' && ending)
		recent[2] = letters[ending - endings];
	switch (recent[2]) {
	case 'q':
		return KEY_QUIT;
	case 's':
		return KEY_SORT;
	case 'k':
		return KEY_UP;
	case 'j':
		return KEY_DOWN;
	case 'b':
		return KEY_PAGE_UP;
	case ' ':
		return KEY_PAGE_DOWN;
	default:
		return KEY_NONE;
	}
}

enum key screen_key(int timeout_ms)
{
	struct pollfd sources[] = { { signals, POLLIN, 0 }, { STDIN_FILENO, POLLIN, 0 } };

	if (poll(sources, 2, timeout_ms) <= 0)
		return KEY_NONE;
	return sources[0].revents ? take_signal() : take_key();
}
