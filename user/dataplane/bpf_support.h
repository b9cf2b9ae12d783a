/* What every user of BPF needs: privilege, the pin folder, and load errors that explain. */
#pragma once

#include <bpf/libbpf.h>

#include "lib/error.h"

/* Declared again, ahead of any skeleton: the static analyser assumes that a function from a system
 * header frees nothing. */
void bpf_object__destroy_skeleton(struct bpf_object_skeleton *s);

/* Fails with the names of the capabilities that are missing. */
int bpf_require_privilege(struct error *err);

#define USUAL_BPFFS "/sys/fs/bpf"

/* Judges a missing folder by the nearest one above it that exists. */
bool bpf_is_on_bpffs(const char *path);

/* Creates the folder if it is missing, and makes sure that it is on a BPF file system. One is
 * mounted only at its usual place, /sys/fs/bpf. */
int bpf_prepare_pin_dir(const char *pin_dir, struct error *err);

/* Call before opening an object. libbpf then prints only if RINGLB_DEBUG is set. */
void bpf_quieten(void);

/* Loads an opened object. If the verifier refuses, the message ends with the end of its log. */
int bpf_load_explained(struct bpf_object *object, struct error *err);

/* Pins `fd` as PIN_DIR/NAME, replacing what was there in one step. */
int bpf_pin_replacing(int fd, const char *pin_dir, const char *name, struct error *err);
/* A descriptor, or a negative errno. */
int bpf_pin_open(const char *pin_dir, const char *name);
bool bpf_pin_exists(const char *pin_dir, const char *name);
void bpf_pin_remove(const char *pin_dir, const char *name);

/* Like mkdir -p. */
int make_folders(const char *path, mode_t mode);
