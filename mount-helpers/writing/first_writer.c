/* There is no file to lock yet, and a lock file could be left behind. So each candidate locks a
 * byte of the directory, chosen by the archive's name. A directory takes only shared locks: the
 * candidate that sees no other lock beside its own has won, and those that do step back and try
 * again. */
#include "mount-helpers/writing/first_writer.h"

#include <errno.h>
#include <fcntl.h>
#include <glib.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    LONGEST_PAUSE = G_USEC_PER_SEC / 10
};

static bool is_free(const char *path)
{
    struct stat status;
    return lstat(path, &status) != 0 && errno == ENOENT;
}

static bool has_rival(int directory, off_t byte)
{
    struct flock own = {.l_type = F_RDLCK, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1};
    struct flock other = own;
    other.l_type = F_WRLCK;
    return fcntl(directory, F_OFD_SETLK, &own) == 0 && fcntl(directory, F_OFD_GETLK, &other) == 0 &&
           other.l_type != F_UNLCK && other.l_len == 1;
}

bool is_first_writer(const char *path)
{
    g_autofree char *parent = g_path_get_dirname(path);
    g_autofree char *name = g_path_get_basename(path);
    while (is_free(path)) {
        const int directory = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
        if (directory < 0 || (!has_rival(directory, g_str_hash(name)) && is_free(path)))
            return true;
        close(directory);
        g_usleep((gulong)g_random_int_range(LONGEST_PAUSE / 10, LONGEST_PAUSE));
    }
    return false;
}
