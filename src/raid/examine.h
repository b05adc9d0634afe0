/* Reading the superblocks of a group's members, and judging what each has missed. */
#pragma once

#include "raid/internal.h"

struct stored_group {
    struct superblock state;
    uint64_t generation; /* 0: none */
    bool slots_agree;
    GArray *lost;
    GBytes *directory;
};

void stored_group_clear(struct stored_group *stored);

typedef struct stored_group stored_group;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(stored_group, stored_group_clear)

/* Also notes in `member` what it says. -ESTALE if it has seen a newer configuration. */
int member_read_superblock(struct group *group, struct member *member, uint32_t position,
                           struct stored_group *stored);

/* The records of some members, in the order of their positions. They are read in one batch. */
struct superblocks {
    struct drive_record records[MAX_MEMBERS];
    uint32_t count;
};

int superblocks_read(const struct group *group, uint32_t members, struct superblocks *superblocks);
void superblocks_clear(struct superblocks *superblocks);

typedef struct superblocks read_superblocks;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(read_superblocks, superblocks_clear)

/* Why nothing on a member can be used, so that it has to be rebuilt in full. */
enum flaw {
    FLAW_NONE,
    FLAW_SPARE,
    FLAW_DAMAGED,
    FLAW_FORMAT_1,
    FLAW_OLDER,
    FLAW_FORKED,
};

/* By the word of a superblock of that generation. */
enum flaw member_flaw(const struct group *group, const struct superblock *state,
                      uint64_t generation, uint32_t position);

/* The members that are online, sorted by what their metadata says. */
struct roster {
    uint32_t online;
    uint32_t trusted; /* those that are in, and have no flaw */
    uint32_t blank;   /* those that have one */
    enum flaw flaws[MAX_MEMBERS];
    int refusal; /* why one that is online has been left out of the count, untouched */
};

/* With the gate exclusive. Fails if the group cannot do with those that are trusted. */
int examine_members(struct group *group, struct roster *roster);

/* Before a checkpoint would stamp them as current. -ENODEV if an image has been overwritten. */
int members_check_unchanged(struct group *group, uint32_t members);

/* Logs why those of `members` that are no spares are being rebuilt in full. */
void roster_announce(const struct group *group, const struct roster *roster, uint32_t members);
