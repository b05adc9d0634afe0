/*
 * The one table of commands and attributes. The control files, the command line, profiles, help and
 * the reference page are all made from it. Each kind's part is in its own kind_*.c.
 */
#pragma once

#include "array/filesystems/filesystems.h"
#include "array/groups/groups.h"
#include "array/groups/spares.h"
#include "array/hardware/drives.h"
#include "array/hardware/enclosures.h"
#include "array/luns/luns.h"
#include "array/pools/pools.h"
#include "array/queries.h"
#include "array/settings.h"
#include "base/error.h"

/* A running array, as its front ends see it. */
struct control {
    struct array *array;
    _Atomic(const char *) mount_point; /* absolute, with no links */
    void (*stop)(void);                /* asks the daemon to end; NULL while a profile runs */

    /* Guards the last error. */
    struct mutex mutex;
    char *last_error;

    /* Tells the kernel of a LUN's new size. NULL while there is no mount. */
    void (*announce_size)(void *mount, const struct lun_info *lun);
    void *mount;
};

/* If the array's directory has been moved, has its paths follow. */
void control_follow_move(struct control *control);

enum value_type {
    VALUE_NAME,
    VALUE_NAMES,
    VALUE_SLOT,
    VALUE_SLOTS,
    VALUE_ENCLOSURE,
    VALUE_SERIAL,
    VALUE_NUMBER,
    VALUE_SIZE,
    VALUE_TIME,
    VALUE_PERCENT,
    VALUE_SPEED,
    VALUE_REAL,
    VALUE_MODE,
    VALUE_CHOICE,
    VALUE_POLICY,
    VALUE_PATH,
    VALUE_COUNT,
    VALUE_ERRNO,
    VALUE_PROGRAM,
    VALUE_WINDOW,
    VALUE_DAYS,
    VALUE_LABEL,
    VALUE_DIRECTORY,
    VALUE_PATTERN,
    VALUE_SPACE, /* a size, or a percentage of what there is room for */
    /* For attributes only. */
    VALUE_TEXT,
    VALUE_LINES,
    VALUE_RANGES,
    VALUE_RECORDS, /* lines of key=value words. A `message` comes last, and may have spaces. */
};

#define MESSAGE_WORD " message="

struct value {
    bool given;
    uint64_t number; /* bytes, milliseconds, a slot, a serial, the index of a choice... */
    bool is_percent; /* of a VALUE_SPACE */
    double real;
    struct spare_policy policy;
    char *text;
    GArray *slots; /* of uint32_t */
    char **names;
    struct window window;
};

struct parameter {
    const char *key;
    enum value_type type;
    bool required;
    const char *const *choices;
    bool or_next;    /* exactly one of this and the next has to be given */
    bool positional; /* only the first: a word after the subject, which needs no key */
};

#define MAX_PARAMETERS 13

struct call;

struct verb {
    const char *name;
    const struct parameter *subject; /* the word after the verb; NULL if it takes none */
    struct parameter parameters[MAX_PARAMETERS + 1];
    bool (*run)(struct call *call, GError **error);
    const char *help;
    bool takes_json;
    const char *flag; /* such as "--shelf"; or NULL */
};

/* One object's attributes are all read from one snapshot. */
struct object {
    struct control *control;
    char name[NAME_MAX_LENGTH + 1];
    union {
        struct drive_info drive;
        struct group_info group;
        struct lun_info lun;
        struct fs_status fs;
        struct pool_info pool;
        struct spare_pool spare_pool;
        struct enclosure_info enclosure;
        struct job_info job;
        enum controller controller;
    };
};

/* An attribute is writable if the kind's `set` has a parameter of its name. */
struct attribute {
    const char *name;
    enum value_type type;
    void (*get)(const struct object *object, GString *out);
    const char *help;
    bool listed; /* a column of `list` */
    const char *const *choices;

    /* A second key in JSON, with an object for each line; and the keys of the words with no `=`. */
    struct {
        const char *key;
        const char *columns;
    } details;
    bool long_list; /* so long for each object that only `show` has it, and no JSON of them all */
};

struct kind {
    const char *name;
    const char *directory; /* under ctl/ */
    const char *help;
    const struct parameter *subject; /* what names one; NULL if there is only one */
    const struct verb *verbs;        /* beyond show and list; ends with an unnamed one */
    const struct attribute *attributes;

    /* For kinds with a subject. `list` appends to a GArray of struct object. */
    bool (*find)(const char *name, struct object *object);
    void (*list)(struct control *control, GArray *objects);
};

struct caller {
    pid_t process; /* relative paths are relative to its working directory */
    uid_t user;
};

/* A parsed command. */
struct call {
    const struct kind *kind;
    struct verb verb;
    struct value subject;
    struct value values[MAX_PARAMETERS];
    bool json;
    bool flagged;

    struct control *control;
    struct caller caller;
    GString *reply;
};

extern const struct kind drive_kind, group_kind, lun_kind, fs_kind, pool_kind,
    consistency_group_kind, cache_kind, fast_cache_kind, sp_kind, power_kind, enclosure_kind,
    job_kind, spares_kind, spare_pool_kind, fast_vp_kind, clock_kind, array_kind;
extern const struct kind *const all_kinds[]; /* ends with NULL */
extern const char *const on_off[];           /* "off" is 0 */

/* Each fails with a message that suggests the nearest word. `also` adds words to suggest. */
const struct kind *table_kind(const char *word, const char *const *also, GError **error);
const struct attribute *table_attribute(const struct kind *kind, const char *word, GError **error);

/* All of a kind's verbs, as a GArray of struct verb. */
GArray *table_verbs(const struct kind *kind);
bool table_is_settable(const struct kind *kind, const struct attribute *attribute);

/* `name` is ignored for a kind of which there is only one. */
bool object_find(struct control *control, const struct kind *kind, const char *name,
                 struct object *object);
GArray *object_list(struct control *control, const struct kind *kind);

/* For a verb's `run`: the value of one of its own parameters. */
const struct value *argument(const struct call *call, const char *key);
struct slot_list value_slots(const struct value *value);

void reply_list(struct call *call, const GArray *objects);
void append_number(GString *out, uint64_t number);
void reply_job(struct call *call, uint64_t id); /* nothing for 0 */

/* Defines an attribute's `get` from an expression on `object`. */
#define TEXT_GETTER(name, expression)                                                              \
    static void name(const struct object *object, GString *out)                                    \
    {                                                                                              \
        g_string_append(out, expression);                                                          \
    }
#define NUMBER_GETTER(name, expression)                                                            \
    static void name(const struct object *object, GString *out)                                    \
    {                                                                                              \
        append_number(out, expression);                                                            \
    }
