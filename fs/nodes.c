#include "fs/nodes.h"

#include <pthread.h>
#include <xxhash.h>

/* References are dropped under the lock, so the table holds no node that has none. */
struct FsNodes {
    pthread_mutex_t lock;
    GHashTable *by_id;
    EspfsHistorySlot history;
};

FsNodes *fs_nodes_new(void)
{
    FsNodes *nodes = g_new0(FsNodes, 1);
    pthread_mutex_init(&nodes->lock, NULL);
    nodes->by_id = g_hash_table_new(g_int64_hash, g_int64_equal);
    return nodes;
}

static void free_node(void *data)
{
    FsNode *node = data;
    fs_cache_drop(node->fs->cache, &node->result);
    for (size_t view = 0; view < FS_VIEWS; view++)
        fs_cache_drop(node->fs->cache, &node->texts[view]);
    g_free(node);
}

void fs_nodes_free(FsNodes *nodes)
{
    g_list_free_full(g_hash_table_get_values(nodes->by_id), free_node);
    g_hash_table_unref(nodes->by_id);
    pthread_mutex_destroy(&nodes->lock);
    espfs_history_free(nodes->history);
    g_free(nodes);
}

EspfsHistorySlot *fs_nodes_history(FsNodes *nodes)
{
    return &nodes->history;
}

fuse_ino_t fs_node_id(fuse_ino_t parent, const char *name)
{
    return FS_NODE_IDS | XXH64(name, strlen(name), parent);
}

FsNode *fs_node_find(const Fs *fs, fuse_ino_t id)
{
    if (id < FS_NODE_IDS)
        return NULL;
    pthread_mutex_lock(&fs->nodes->lock);
    FsNode *node = g_hash_table_lookup(fs->nodes->by_id, &id);
    pthread_mutex_unlock(&fs->nodes->lock);
    return node;
}

FsNode *fs_node_get(Fs *fs, fuse_ino_t parent, const char *name, const FsMeaning *meaning)
{
    GHashTable *by_id = fs->nodes->by_id;
    fuse_ino_t id = fs_node_id(parent, name);
    FsNode *node;
    pthread_mutex_lock(&fs->nodes->lock);
    while ((node = g_hash_table_lookup(by_id, &id)) &&
           (node->parent_id != parent || strcmp(node->name, name) != 0))
        id = FS_NODE_IDS | (id + 1);

    if (!node) {
        const size_t size = strlen(name) + 1;
        node = g_malloc0(sizeof *node + size);
        node->fs = fs;
        node->id = id;
        node->parent_id = parent;
        node->parent = g_hash_table_lookup(by_id, &parent);
        node->is = *meaning;
        memcpy(node->name, name, size);
        if (node->parent)
            node->parent->references++;
        g_hash_table_insert(by_id, &node->id, node);
    }
    node->references++;
    pthread_mutex_unlock(&fs->nodes->lock);
    return node;
}

void fs_node_forget(FsNode *node, uint64_t references)
{
    for (; node; references = 1) {
        FsNodes *nodes = node->fs->nodes;
        pthread_mutex_lock(&nodes->lock);
        const bool last = atomic_fetch_sub(&node->references, references) == references;
        if (last)
            g_hash_table_remove(nodes->by_id, &node->id);
        pthread_mutex_unlock(&nodes->lock);
        if (!last)
            return;
        FsNode *parent = node->parent;
        free_node(node);
        node = parent;
    }
}

void fs_node_unref(FsNode *node)
{
    fs_node_forget(node, 1);
}

void fs_node_hold(void *node)
{
    ((FsNode *)node)->references++;
}

void fs_node_release(void *node)
{
    fs_node_unref(node);
}

FsNode *fs_node_pattern_above(const FsNode *node)
{
    FsNode *above = node->parent;
    while (above && above->is.kind != FS_NODE_PATTERN)
        above = above->parent;
    return above;
}
