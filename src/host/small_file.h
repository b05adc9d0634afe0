/* Small files in the array's directory, read whole and replaced atomically. */
#pragma once

#include "host/host.h"

/* `*bytes` is NULL if there is no such file. */
int small_file_read(struct host *host, const char *path, GBytes **bytes);
int small_file_replace(struct host *host, const char *path, const void *bytes, size_t length);

/* Key files, behind a first line with the format version and a checksum. Missing reads as empty. */
GKeyFile *key_file_load(struct host *host, const char *path, GError **error);
bool key_file_save(struct host *host, const char *path, GKeyFile *file, GError **error);

/* The error for a key file whose checksum or content is wrong. Returns false. */
bool key_file_damaged(const struct host *host, const char *path, GError **error);
