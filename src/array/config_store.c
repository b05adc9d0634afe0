#include "array/config_store.h"

#include "array/system_copy.h"
#include "base/error.h"
#include "base/lock.h"
#include "host/small_file.h"

#include <inttypes.h>

/*
 * The high half of a generation counts starts. A commit that a crash left on a drive which is now
 * away can then never share its generation with another.
 */
#define START_SHIFT 32

#define WITNESS_FILE "state/generation"
#define WITNESS_GROUP "configuration"

struct config_store {
    struct host *host;

    pthread_mutex_t commit_mutex;
    GArray *copies;
    uint64_t start;
    uint64_t reserved; /* the last start that has begun in doubt, and may have made a commit */
    uint64_t floor;    /* no configuration older than this may be used */
    bool witness_unsaved;
    bool saw_stale;
    uint64_t attempted;
    bool defers;
    atomic_bool in_doubt;

    pthread_mutex_t current_mutex;
    struct config *current;
};

static void copy_clear(gpointer copy)
{
    drive_unref(((struct system_copy *)copy)->drive);
}

struct config_store *config_store_new(struct host *host)
{
    struct config_store *store = g_new0(struct config_store, 1);
    store->host = host;
    pthread_mutex_init(&store->commit_mutex, NULL);
    pthread_mutex_init(&store->current_mutex, NULL);
    store->copies = g_array_new(FALSE, FALSE, sizeof(struct system_copy));
    g_array_set_clear_func(store->copies, copy_clear);
    return store;
}

void config_store_free(struct config_store *store)
{
    g_array_unref(store->copies);
    g_clear_pointer(&store->current, config_unref);
    g_free(store);
}

struct config *config_current(struct config_store *store)
{
    LOCK_SCOPE(&store->current_mutex);
    return config_ref(store->current);
}

uint64_t config_generation(struct config_store *store)
{
    LOCK_SCOPE(&store->current_mutex);
    return store->current->generation;
}

static void put_in_force(struct config_store *store, struct config *config)
{
    LOCK_SCOPE(&store->current_mutex);
    g_clear_pointer(&store->current, config_unref);
    store->current = config;
}

static bool write_witness(const struct config_store *store)
{
    g_autoptr(GKeyFile) file = g_key_file_new();
    g_key_file_set_uint64(file, WITNESS_GROUP, "start", store->start);
    g_key_file_set_uint64(file, WITNESS_GROUP, "reserved", store->reserved);
    g_key_file_set_uint64(file, WITNESS_GROUP, "floor", store->floor);
    return key_file_save(store->host, WITNESS_FILE, file, NULL);
}

/* The members are a second witness, so an array on a full host disk carries on, and tries again. */
static void save_witness(struct config_store *store)
{
    if (store->witness_unsaved && !store->in_doubt)
        store->witness_unsaved = !write_witness(store);
}

bool config_store_begin_search(struct config_store *store, GError **error)
{
    g_autoptr(GKeyFile) file = key_file_load(store->host, WITNESS_FILE, error);
    if (!file)
        return false;
    store->start = (uint32_t)g_key_file_get_uint64(file, WITNESS_GROUP, "start", NULL);
    store->reserved = (uint32_t)g_key_file_get_uint64(file, WITNESS_GROUP, "reserved", NULL);
    store->floor = g_key_file_get_uint64(file, WITNESS_GROUP, "floor", NULL);
    return true;
}

/*
 * The last run began with `floor`, and made its own from there. Anything in between is a commit
 * that a crash cut short, on a drive that was then away: the array has gone on as if it had not
 * happened.
 */
static bool is_stale(const struct config_store *store, uint64_t generation)
{
    return generation != store->floor &&
           generation < MAX(store->floor, store->start << START_SHIFT);
}

bool config_store_consider(struct config_store *store, struct drive *drive, const char *image,
                           GError **error)
{
    const uint64_t array_id = drive_label(drive)->array_id;
    const struct record_place place = config_place(array_id);
    struct record record;
    const int result = record_read(drive, &place, &record);
    g_autoptr(GBytes) payload = record.payload;
    if (result < 0 && result != -ENODEV)
        return FAIL_HOST(error, result, "cannot read %s", image);
    if (record.newer_format)
        return FAIL(error, EPROTONOSUPPORT,
                    "%s has a newer format than this lunbox knows; upgrade lunbox", image);
    /* The second slot and the witness are written only once the first slot is durable. */
    const bool proven =
        record.generation == record.other_generation || record.generation == store->floor;
    if (proven && store->current && record.generation == store->current->generation)
        store->in_doubt = false;
    if (!payload || (store->current && record.generation <= store->current->generation))
        return true;
    if (is_stale(store, record.generation)) {
        store->saw_stale = true;
        return true;
    }
    struct config *config = config_decode(payload, array_id, record.generation);
    if (!config)
        return FAIL(error, EUCLEAN, "the configuration in %s makes no sense; move that image away",
                    image);
    put_in_force(store, config);
    store->in_doubt = !proven;
    return true;
}

bool config_store_choose(struct config_store *store, GError **error)
{
    if (!store->current && store->saw_stale)
        return FAIL(error, ESTALE,
                    "the system drives in %s have a stale configuration: it was changed while they "
                    "were away; put back the image of one that was present",
                    store->host->directory);
    if (!store->current)
        return FAIL(error, ENOENT,
                    "no system drive in %s/drives has a configuration that can be read; "
                    "put the image of one back",
                    store->host->directory);
    const uint64_t known = MAX(store->start, store->reserved);
    const uint64_t start = 1 + MAX(known, store->current->generation >> START_SHIFT);
    /* Confirming is a commit, and comes before the witness can say more. */
    if (store->in_doubt) {
        store->reserved = start;
        (void)write_witness(store);
    }
    store->start = start;
    store->attempted = store->start << START_SHIFT;
    store->floor = store->current->generation;
    store->witness_unsaved = true; /* once healing has given every drive this configuration */
    return true;
}

void config_store_start_new(struct config_store *store, uint64_t array_id)
{
    put_in_force(store, config_new(array_id));
}

void config_store_offer(struct config_store *store, struct drive *drive)
{
    LOCK_SCOPE(&store->commit_mutex);
    for (guint i = store->copies->len; i-- > 0;) {
        if (!drive_is_online(g_array_index(store->copies, struct system_copy, i).drive))
            g_array_remove_index(store->copies, i);
    }
    const struct system_copy copy = {.drive = drive_ref(drive)};
    g_array_append_val(store->copies, copy);
}

static bool is_in_reach(const struct system_copy *copy, const struct config *config)
{
    return drive_is_online(copy->drive) &&
           config_is_system_drive(config, drive_label(copy->drive)->serial);
}

static bool fail_read_only(GError **error)
{
    return FAIL(error, EROFS,
                "no system drive is in reach, so the configuration cannot be changed; "
                "insert, heal or replace one, or restore power");
}

/* Writes `config` to the drives that lack it. Fails if none has it afterwards. */
static bool spread(struct config_store *store, const struct config *config, GError **error)
{
    struct encoded_config encoded = {.place = config_place(config->array_id),
                                     .generation = config->generation};
    g_autoptr(GByteArray) payload = config_encode(config);
    if (payload->len > CONFIG_SLOT_BYTES - RECORD_HEADER_BYTES)
        return FAIL(error, ENOSPC,
                    "the configuration would pass its limit of %s; destroy some LUNs",
                    size_text(CONFIG_SLOT_BYTES).text);
    encoded.blocks = record_encode(&encoded.place, config->generation, payload, &encoded.length);

    uint32_t holders = 0;
    int failure = -ENODEV;
    for (guint i = 0; i < store->copies->len; i++) {
        struct system_copy *copy = &g_array_index(store->copies, struct system_copy, i);
        if (!is_in_reach(copy, config))
            continue;
        int result = system_copy_examine(copy, store->current);
        if (result == 0 && (config != store->current || !copy->current))
            result = system_copy_write(copy, &encoded);
        holders += result == 0;
        failure = result < 0 && result != -ENODEV ? result : failure;
    }
    g_free(encoded.blocks);
    if (config != store->current)
        store->in_doubt = holders == 0 && (store->in_doubt || encoded.may_be_found);
    if (holders == 0)
        return failure == -ENODEV ? fail_read_only(error)
                                  : FAIL_HOST(error, failure, "cannot save the configuration");
    if (holders < SYSTEM_DRIVES && store->floor < config->generation) {
        store->floor = config->generation;
        store->witness_unsaved = true;
    }
    save_witness(store);
    return true;
}

/* Takes the draft. */
static bool store_draft(struct config_store *store, struct config *draft, GError **error)
{
    draft->generation = ++store->attempted;
    const bool stored = spread(store, draft, error);
    if (stored)
        put_in_force(store, draft);
    else
        config_unref(draft);
    return stored;
}

/* Under a newer generation, so that it also prevails over what a drive that is away may hold. */
static bool confirm(struct config_store *store, GError **error)
{
    return !store->in_doubt || store_draft(store, config_copy(store->current), error);
}

bool config_store_is_in_doubt(const struct config_store *store)
{
    return store->in_doubt;
}

bool config_store_confirm(struct config_store *store, GError **error)
{
    LOCK_SCOPE(&store->commit_mutex);
    return confirm(store, error);
}

void config_store_heal(struct config_store *store)
{
    LOCK_SCOPE(&store->commit_mutex);
    if (!confirm(store, NULL))
        return;
    for (guint i = 0; i < store->copies->len && !store->defers; i++) {
        const struct system_copy *copy = &g_array_index(store->copies, struct system_copy, i);
        if (is_in_reach(copy, store->current) && !copy->current) {
            (void)spread(store, store->current, NULL);
            break;
        }
    }
    save_witness(store);
}

bool config_store_recheck(struct config_store *store)
{
    bool damaged = false;
    pthread_mutex_lock(&store->commit_mutex);
    for (guint i = 0; i < store->copies->len; i++) {
        struct system_copy *copy = &g_array_index(store->copies, struct system_copy, i);
        if (!copy->current || !is_in_reach(copy, store->current))
            continue;
        copy->examined = false;
        if (system_copy_examine(copy, store->current) == 0 && !copy->current) {
            drive_count_errors(copy->drive, 1);
            damaged = true;
        }
    }
    pthread_mutex_unlock(&store->commit_mutex);
    config_store_heal(store);
    return damaged;
}

static bool any_is_in_reach(const struct config_store *store, GError **error)
{
    for (guint i = 0; i < store->copies->len; i++) {
        if (is_in_reach(&g_array_index(store->copies, struct system_copy, i), store->current))
            return true;
    }
    return fail_read_only(error);
}

bool config_store_is_writable(struct config_store *store, GError **error)
{
    LOCK_SCOPE(&store->commit_mutex);
    return any_is_in_reach(store, error);
}

void config_store_defer(struct config_store *store)
{
    LOCK_SCOPE(&store->commit_mutex);
    store->defers = true;
}

bool config_store_catch_up(struct config_store *store, GError **error)
{
    LOCK_SCOPE(&store->commit_mutex);
    store->defers = false;
    return spread(store, store->current, error);
}

/* Takes the draft. */
static bool leave_for_later(struct config_store *store, struct config *draft, GError **error)
{
    for (guint i = 0; i < store->copies->len; i++)
        g_array_index(store->copies, struct system_copy, i).current = false;
    draft->generation = ++store->attempted;
    const bool accepted = any_is_in_reach(store, error);
    if (accepted)
        put_in_force(store, draft);
    else
        config_unref(draft);
    return accepted;
}

struct config *config_begin(struct config_store *store)
{
    pthread_mutex_lock(&store->commit_mutex);
    return config_copy(store->current);
}

bool config_commit(struct config_store *store, struct config *draft, GError **error)
{
    const bool committed = (store->defers ? leave_for_later : store_draft)(store, draft, error);
    /* Even if this fails too, it usually hides the refused one from the next start. */
    (void)confirm(store, NULL);
    pthread_mutex_unlock(&store->commit_mutex);
    return committed;
}

int config_commit_errno(struct config_store *store, struct config *draft)
{
    g_autoptr(GError) error = NULL;
    return config_commit(store, draft, &error) ? 0 : -error->code;
}
