/* A whole array in the test's own process: one group, one LUN, and a model of what it holds. */
#pragma once

#include "array/caches/cache_admin.h"
#include "array/caches/fast_cache.h"
#include "array/groups/groups.h"
#include "array/groups/spares.h"
#include "array/hardware/drives.h"
#include "array/hardware/power.h"
#include "array/luns/luns.h"
#include "array/queries.h"
#include "base/range.h"
#include "support/memory_host.h"
#include "support/model.h"

#include <check.h>

#define GROUP "rg"
#define LUN "lun"
#define FIRST_MEMBER_SLOT 4U
#define FIRST_SPARE_SLOT 30U
#define FIRST_PAIR_SLOT 50U
#define SPARE_DELAY_MS (UINT64_C(5) * 60 * 1000)

struct geometry {
    enum raid_level level;
    uint32_t members;
};

struct rig {
    struct host *host;
    struct memory_host *memory; /* NULL on real files */
    struct array *array;
    uint64_t member_bytes;
    struct layout layout;
    struct open_lun lun;
    uint64_t size_bytes;
    struct model *model;
    GRand *random;
    uint32_t spares;
    uint32_t pairs; /* ever added */
    _Atomic uint64_t cell_bytes_read;
    bool is_copy;
    bool writes_aside; /* for rig_write() below the cache */
    bool
        cached; /* otherwise `lun.device` lies below the cache, so that all I/O reaches the group */
};

/* Runs a command that takes `&error` last, and fails the test with its message if it is refused. */
#define MUST(command)                                                                              \
    do {                                                                                           \
        g_autoptr(GError) error = NULL;                                                            \
        const bool done = (command);                                                               \
        ck_assert_msg(done, "%s: %s", #command, error ? error->message : "");                      \
    } while (0)

#define MUST_REFUSE(expected_errno, command)                                                       \
    do {                                                                                           \
        g_autoptr(GError) error = NULL;                                                            \
        ck_assert_msg(!(command), "%s was not refused", #command);                                 \
        ck_assert_msg(error->code == (expected_errno), "%s: %s", #command, error->message);        \
    } while (0)

/* Fails the test with the complaint of a model, if there is one. */
#define MUST_AGREE(complaint)                                                                      \
    do {                                                                                           \
        const char *text = (complaint);                                                            \
        ck_assert_msg(!text, "%s", text);                                                          \
    } while (0)

#define IN_GROUP(name) ((struct lun_place){.group = (name)})
#define ONE_SLOT(slot) ((struct slot_list){(const uint32_t[]){(slot)}, 1})

/* The LUN has `stripes` stripes, and the clock is paused. Member i starts in slot 4 + i. */
struct rig *rig_new(struct geometry geometry, uint32_t stripes, uint32_t seed);
struct rig *rig_new_sized(struct geometry geometry, uint64_t member_bytes, uint32_t stripes,
                          uint32_t seed);
struct rig *rig_new_on_files(struct geometry geometry, uint32_t stripes, uint32_t seed,
                             enum host_choice engine);

/* The LUN is used through the smallest cache, which cleans only under load or when asked. */
struct rig *rig_new_cached(struct geometry geometry, uint32_t stripes, uint32_t seed);

/* A pair that is cleaned only when it has to be, in the next two of the slots from FIRST_PAIR_SLOT.
 */
void rig_add_pair(struct rig *rig, uint32_t pages);
struct fast_cache_info rig_fast_cache(struct rig *rig);
void rig_set_max_age(struct rig *rig, uint64_t max_age_ms);
struct cache_info rig_cache(struct rig *rig);
struct lun_info rig_lun(struct rig *rig, const char *name);
struct cache_client *rig_client(struct rig *rig);
void rig_fsync(struct rig *rig);

/* Has it cleaned as the cleaners would by themselves, with nobody counting on that. */
void rig_let_clean(struct cache_client *client);

/* Everything is on the drives and nothing is in the cache. */
void rig_empty_cache(struct rig *rig);

/* Not started. Takes `host`, and has a copy of the original's model. One copy at a time. */
struct rig *rig_copy_on(const struct rig *original, struct memory_host *host);
void rig_free(struct rig *rig);

bool rig_try_start(struct rig *rig, GError **error);
void rig_stop(struct rig *rig);
void rig_restart(struct rig *rig);

/* Leaves the array stopped, on what the crash has left. */
void rig_crash(struct rig *rig, enum survival survival);

/* The main thread's buffer for reading: fresh memory each time would double the tests' time. */
uint8_t *rig_buffer(uint64_t length);

/* I/O that has to succeed, and that the model follows. */
void rig_write(struct rig *rig, uint64_t offset, uint64_t length);
void rig_zero(struct rig *rig, uint64_t offset, uint64_t length);
void rig_check_range(struct rig *rig, uint64_t offset, uint64_t length);
void rig_fill(struct rig *rig);
void rig_check(struct rig *rig);

/* Of every size and alignment that the array treats differently. */
struct range rig_random_range(const struct rig *rig, GRand *random, struct range within);
void rig_random_io(struct rig *rig, uint32_t count);
void fill_randomly(GRand *random, uint8_t *bytes, size_t length);

struct group_info rig_group(struct rig *rig);
struct group *rig_inner_group(struct rig *rig);
struct drive_info rig_drive(struct rig *rig, uint32_t slot);
void rig_fault(struct rig *rig, uint32_t slot, struct fault_spec spec);
uint32_t rig_count_events(struct rig *rig, const char *text);
struct job_info rig_job(struct rig *rig, uint64_t id);
#define ASSERT_JOB(rig, id, expected)                                                              \
    ck_assert_str_eq(job_state_names[rig_job(rig, id).state], expected)
enum drive_state rig_drive_state(struct rig *rig, uint32_t slot);
#define ASSERT_STATE(rig, expected)                                                                \
    ck_assert_str_eq(group_state_names[rig_group(rig).status.state], expected)

/* Sets of members, by position. */
void rig_pull(struct rig *rig, uint32_t members);
void rig_insert(struct rig *rig, uint32_t members);
void rig_add_spares(struct rig *rig, uint32_t count);
void rig_run_out_spare_delay(struct rig *rig);
void rig_hold(struct rig *rig, uint8_t percent);
void rig_wait_idle(struct rig *rig); /* for jobs, not for dirty pages */

/* Runs a verify, and returns how many sectors it found wrong. */
uint64_t rig_verify(struct rig *rig);

/* Optimal, the same as the model, and a verify finds nothing. */
void rig_check_sound(struct rig *rig);

/* From now on `cell_bytes_read` has what is read of data, parity and tags, but not of metadata. */
void rig_count_cell_reads(struct rig *rig);

/* Below the array: a place in a drive's image. */
struct place {
    char path[32];
    uint64_t offset;
};

struct place rig_place_in(uint32_t slot, uint64_t offset);
struct place rig_locate(struct rig *rig, uint64_t lun_offset);
uint32_t rig_member_at(const struct rig *rig, uint64_t lun_offset);
void rig_peek(struct rig *rig, struct place place, void *bytes, size_t length);
void rig_poke(struct rig *rig, struct place place, const void *bytes, size_t length);
void rig_flip(struct rig *rig, struct place place);
