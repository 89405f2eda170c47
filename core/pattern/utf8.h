/* UTF-8 as it comes in files: with NUL bytes, and with bytes that belong to no character. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

enum {
    ESPFS_UTF8_MAX = 4,
    ESPFS_MAX_CASES = 4, /* as for theta, which has two small and two capital forms */
};

/* The characters that are equal under simple case folding, in ascending order. */
typedef struct {
    unsigned count;
    gunichar characters[ESPFS_MAX_CASES];
} EspfsCases;

static inline bool espfs_utf8_continues(uint8_t byte)
{
    return (byte & 0xC0) == 0x80;
}

/* Returns the length of the character that `bytes` starts with, or 0 if there is none. */
size_t espfs_utf8_decode(const uint8_t *bytes, size_t size, gunichar *character);

/* The length of the longest prefix that is made of whole characters. */
size_t espfs_utf8_valid_prefix(const uint8_t *bytes, size_t size);

/* Knows the cases of characters. For one thread; zero it to begin. */
typedef struct {
    GString *alphabet; /* every character that may have another case; built on first need */
    GHashTable *known; /* from character to EspfsCases */
} EspfsFolder;

void espfs_folder_clear(EspfsFolder *folder);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(EspfsFolder, espfs_folder_clear)

EspfsCases espfs_folder_cases(EspfsFolder *folder, gunichar character);

/* The same where a character is a byte, and only ASCII letters have case. */
EspfsCases espfs_byte_cases(uint8_t byte);
