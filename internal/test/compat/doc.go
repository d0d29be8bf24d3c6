// Package compat has only tests. They hold each change to what earlier releases
// promised, and docs/compatibility.md says how to extend their records.
//
//	testdata/api.txt     every exported name and wire field; lines may only be added
//	testdata/v1.zip      data in format version 1, with work left unfinished
//	testdata/v2.zip      the same in version 2, with early votes, revoked keys and SQLite files
//	testdata/wire2.txt   the bytes of every message of version 2, with every field set
package compat
