/* MD5 (RFC 1321), and SHA-1 and SHA-2 (FIPS 180-4), for `hashlib`. */
#include "runtime.h"

#include <math.h>

/* Appends a 1 bit, zeros and the length in bits, up to a whole number of blocks. */
static Buffer padded(Value message, uint32_t block_size, bool big_endian) {
    Buffer blocks = {0};
    put_string(&blocks, as_string(message));
    uint64_t bits = (uint64_t)blocks.size * 8;
    put_char(&blocks, (char)0x80);
    uint32_t length_size = block_size / 8;
    uint32_t zeros = -(blocks.size + length_size) % block_size + length_size - sizeof bits;
    memset(buffer_extend(&blocks, zeros), 0, zeros);
    if (big_endian)
        bits = __builtin_bswap64(bits);
    put_bytes(&blocks, (char *)&bits, sizeof bits);
    return blocks;
}

NATIVE Value digest_md5(Value message) {
    static const uint8_t turns[4][4] = {
        {7, 12, 17, 22}, {5, 9, 14, 20}, {4, 11, 16, 23}, {6, 10, 15, 21}};
    static uint32_t sines[64];
    for (int i = 0; i < 64 && !sines[63]; i++)
        sines[i] = fabs(sin(i + 1)) * 0x1p32;
    uint32_t state[4] = {0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476};
    Buffer blocks = padded(message, 64, false);
    for (uint32_t at = 0; at < blocks.size; at += 64) {
        const uint32_t *words = (uint32_t *)(blocks.blob->bytes + at);
        uint32_t a = state[0], b = state[1], c = state[2], d = state[3];
        for (int i = 0; i < 64; i++) {
            uint32_t mixes[] = {(b & c) | (~b & d), (d & b) | (~d & c), b ^ c ^ d, c ^ (b | ~d)};
            int picks[] = {i, 5 * i + 1, 3 * i + 5, 7 * i};
            uint32_t sum = a + mixes[i / 16] + sines[i] + words[picks[i / 16] % 16];
            a = d;
            d = c;
            c = b;
            b += __builtin_rotateleft32(sum, turns[i / 16][i % 4]);
        }
        state[0] += a;
        state[1] += b;
        state[2] += c;
        state[3] += d;
    }
    return new_string(KIND_BYTES, (char *)state, sizeof state);
}

NATIVE Value digest_sha1(Value message) {
    static const uint32_t constants[] = {0x5a827999, 0x6ed9eba1, 0x8f1bbcdc, 0xca62c1d6};
    uint32_t state[5] = {0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0};
    Buffer blocks = padded(message, 64, true);
    for (uint32_t at = 0; at < blocks.size; at += 64) {
        uint32_t w[80], v[5];
        memcpy(v, state, sizeof v);
        for (int i = 0; i < 80; i++) {
            w[i] = i < 16 ? __builtin_bswap32(((uint32_t *)(blocks.blob->bytes + at))[i])
                          : __builtin_rotateleft32(w[i - 3] ^ w[i - 8] ^ w[i - 14] ^ w[i - 16], 1);
            uint32_t b = v[1], c = v[2], d = v[3];
            uint32_t mixes[] = {(b & c) | (~b & d), b ^ c ^ d, (b & c) | (b & d) | (c & d),
                                b ^ c ^ d};
            uint32_t sum =
                __builtin_rotateleft32(v[0], 5) + mixes[i / 20] + v[4] + constants[i / 20] + w[i];
            v[4] = d;
            v[3] = c;
            v[2] = __builtin_rotateleft32(b, 30);
            v[1] = v[0];
            v[0] = sum;
        }
        for (int i = 0; i < 5; i++)
            state[i] += v[i];
    }
    for (int i = 0; i < 5; i++)
        state[i] = __builtin_bswap32(state[i]);
    return new_string(KIND_BYTES, (char *)state, sizeof state);
}

/* The fractions of the cube roots of the first 80 primes, and of the square roots of the first 8.
 * SHA-256 takes the high halves. */
static const uint64_t cube_roots[80] = {
    0x428a2f98d728ae22, 0x7137449123ef65cd, 0xb5c0fbcfec4d3b2f, 0xe9b5dba58189dbbc,
    0x3956c25bf348b538, 0x59f111f1b605d019, 0x923f82a4af194f9b, 0xab1c5ed5da6d8118,
    0xd807aa98a3030242, 0x12835b0145706fbe, 0x243185be4ee4b28c, 0x550c7dc3d5ffb4e2,
    0x72be5d74f27b896f, 0x80deb1fe3b1696b1, 0x9bdc06a725c71235, 0xc19bf174cf692694,
    0xe49b69c19ef14ad2, 0xefbe4786384f25e3, 0x0fc19dc68b8cd5b5, 0x240ca1cc77ac9c65,
    0x2de92c6f592b0275, 0x4a7484aa6ea6e483, 0x5cb0a9dcbd41fbd4, 0x76f988da831153b5,
    0x983e5152ee66dfab, 0xa831c66d2db43210, 0xb00327c898fb213f, 0xbf597fc7beef0ee4,
    0xc6e00bf33da88fc2, 0xd5a79147930aa725, 0x06ca6351e003826f, 0x142929670a0e6e70,
    0x27b70a8546d22ffc, 0x2e1b21385c26c926, 0x4d2c6dfc5ac42aed, 0x53380d139d95b3df,
    0x650a73548baf63de, 0x766a0abb3c77b2a8, 0x81c2c92e47edaee6, 0x92722c851482353b,
    0xa2bfe8a14cf10364, 0xa81a664bbc423001, 0xc24b8b70d0f89791, 0xc76c51a30654be30,
    0xd192e819d6ef5218, 0xd69906245565a910, 0xf40e35855771202a, 0x106aa07032bbd1b8,
    0x19a4c116b8d2d0c8, 0x1e376c085141ab53, 0x2748774cdf8eeb99, 0x34b0bcb5e19b48a8,
    0x391c0cb3c5c95a63, 0x4ed8aa4ae3418acb, 0x5b9cca4f7763e373, 0x682e6ff3d6b2b8a3,
    0x748f82ee5defb2fc, 0x78a5636f43172f60, 0x84c87814a1f0ab72, 0x8cc702081a6439ec,
    0x90befffa23631e28, 0xa4506cebde82bde9, 0xbef9a3f7b2c67915, 0xc67178f2e372532b,
    0xca273eceea26619c, 0xd186b8c721c0c207, 0xeada7dd6cde0eb1e, 0xf57d4f7fee6ed178,
    0x06f067aa72176fba, 0x0a637dc5a2c898a6, 0x113f9804bef90dae, 0x1b710b35131c471b,
    0x28db77f523047d84, 0x32caab7b40c72493, 0x3c9ebe0a15c9bebc, 0x431d67c49c100d4c,
    0x4cc5d4becb3e42b6, 0x597f299cfc657e2a, 0x5fcb6fab3ad6faec, 0x6c44198c4a475817,
};
static const uint64_t square_roots[8] = {
    0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b, 0xa54ff53a5f1d36f1,
    0x510e527fade682d1, 0x9b05688c2b3e6c1f, 0x1f83d9abfb41bd6b, 0x5be0cd19137e2179,
};

/* SHA-256 and SHA-512 differ only in these numbers. */
typedef struct {
    int bits, rounds;
    uint8_t small0[3], small1[3], big0[3], big1[3];
} Sha2;

static uint64_t rotate(uint64_t word, int by, int bits) {
    return bits == 32 ? __builtin_rotateright32(word, by) : __builtin_rotateright64(word, by);
}

static uint64_t small_sigma(uint64_t word, const uint8_t by[3], int bits) {
    return rotate(word, by[0], bits) ^ rotate(word, by[1], bits) ^ word >> by[2];
}

static uint64_t big_sigma(uint64_t word, const uint8_t by[3], int bits) {
    return rotate(word, by[0], bits) ^ rotate(word, by[1], bits) ^ rotate(word, by[2], bits);
}

static void sha2_block(const Sha2 *sha, uint64_t state[8], const uint8_t *block) {
    int bits = sha->bits;
    uint64_t mask = UINT64_MAX >> (64 - bits), w[80], v[8];
    memcpy(v, state, sizeof v);
    for (int i = 0; i < sha->rounds; i++) {
        w[i] = 0;
        for (int byte = 0; i < 16 && byte < bits / 8; byte++)
            w[i] = w[i] << 8 | *block++;
        if (i >= 16)
            w[i] = mask & (w[i - 16] + small_sigma(w[i - 15], sha->small0, bits) + w[i - 7] +
                           small_sigma(w[i - 2], sha->small1, bits));
        uint64_t choice = (v[4] & v[5]) ^ (~v[4] & v[6]);
        uint64_t majority = (v[0] & v[1]) ^ (v[0] & v[2]) ^ (v[1] & v[2]);
        uint64_t first = v[7] + big_sigma(v[4], sha->big1, bits) + choice +
                         (cube_roots[i] >> (64 - bits)) + w[i];
        uint64_t second = big_sigma(v[0], sha->big0, bits) + majority;
        for (int j = 7; j > 0; j--)
            v[j] = v[j - 1];
        v[4] = (v[4] + first) & mask;
        v[0] = (first + second) & mask;
    }
    for (int i = 0; i < 8; i++)
        state[i] = (state[i] + v[i]) & mask;
}

static Value sha2(const Sha2 *sha, Value message) {
    uint64_t state[8];
    for (int i = 0; i < 8; i++)
        state[i] = square_roots[i] >> (64 - sha->bits);
    uint32_t block_size = 2 * sha->bits;
    Buffer blocks = padded(message, block_size, true), digest = {0};
    for (uint32_t at = 0; at < blocks.size; at += block_size)
        sha2_block(sha, state, (uint8_t *)blocks.blob->bytes + at);
    for (int i = 0; i < 8; i++) {
        for (int shift = sha->bits - 8; shift >= 0; shift -= 8)
            put_char(&digest, state[i] >> shift);
    }
    return buffer_finish(&digest, KIND_BYTES);
}

NATIVE Value digest_sha256(Value message) {
    static const Sha2 sha256 = {32, 64, {7, 18, 3}, {17, 19, 10}, {2, 13, 22}, {6, 11, 25}};
    return sha2(&sha256, message);
}

NATIVE Value digest_sha512(Value message) {
    static const Sha2 sha512 = {64, 80, {1, 8, 7}, {19, 61, 6}, {28, 34, 39}, {14, 18, 41}};
    return sha2(&sha512, message);
}
