/*
 * The list of a configuration's LUNs. It is cut into *shelves*, which copies of the list share
 * until they change them, and each shelf has a summary. So a change to one LUN, or a search for
 * one, costs little more among thousands than among a few.
 */
#pragma once

#include "config/luns.h"

#define SHELF_LUNS 64U

/* No two neighbours would fit on one. */
#define MAX_SHELVES (2 * MAX_LUNS / SHELF_LUNS)

/* One that is all zeros is empty. */
struct lun_list {
    guint len;
    guint shelf_count;
    guint firsts[MAX_SHELVES + 1]; /* the index of each shelf's first LUN, and then `len` */
    struct lun_shelf *shelves[MAX_SHELVES];
};

struct lun_list *lun_list_copy(const struct lun_list *list);
void lun_list_free(struct lun_list *list);
const struct lun_config *lun_list_at(const struct lun_list *list, guint index);

void lun_list_add(struct lun_list *list, const struct lun_config *lun); /* a copy */
void lun_list_remove(struct lun_list *list, guint index);
struct lun_config *lun_list_edit(struct lun_list *list, guint index);
void lun_list_rename(struct lun_list *list, guint index, const char *name);

/* After changes, and before other threads see it. Without this, searches are right but slow. */
void lun_list_summarise(struct lun_list *list);

/* An index, or `len` if there is none. */
guint lun_list_find_name(const struct lun_list *list, const char *name);
guint lun_list_find_id(const struct lun_list *list, uint64_t id);

/* A LUN's *keys* are all the ids in it, and those of these that apply. */
#define KEY_MOVING UINT64_MAX
#define KEY_MARK(state) (UINT64_MAX - 1 - (state))

/* The first index from `from` on that the summaries do not rule out; or `len`. */
guint lun_list_seek(const struct lun_list *list, uint64_t key, guint from);

/* Visits every LUN that has the key, and some that do not. The list may be edited meanwhile. */
#define FOR_EACH_CANDIDATE(index, list, key)                                                       \
    for (guint index = lun_list_seek(list, key, 0); (index) < (list)->len;                         \
         (index) = lun_list_seek(list, key, (index) + 1))

/* Which shelf of `other` is the same as that one of `list`. False if none is. */
bool lun_list_shares_shelf(const struct lun_list *list, guint shelf, const struct lun_list *other,
                           guint *others);

/* Pointers to the parts in that group, or with 0 in any. Migrations' targets are among them. */
GPtrArray *lun_list_parts_in(const struct lun_list *list, uint64_t group_id);

/* Takes the extents of those parts out of a range set. */
void lun_list_subtract_extents(const struct lun_list *list, uint64_t group_id, GArray *space);

void lun_list_count_owned(const struct lun_list *list, uint32_t owned[MAX_CONTROLLERS]);
