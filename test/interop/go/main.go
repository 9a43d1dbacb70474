// Other people's code, driven against Treering. Each subcommand exits with 1 at the first disagreement.
package main

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"log"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/tessera"
	"github.com/transparency-dev/tessera/client"
	"github.com/transparency-dev/tessera/storage/posix"
	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

var ctx = context.Background()

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func expect(ok bool, what string) {
	if !ok {
		log.Fatal("disagreement: ", what)
	}
}

func number(text string) int64 { return must(strconv.ParseInt(text, 10, 64)) }

type hcsProof struct {
	LeafHash, LeafIndex, TreeSize, OldTreeSize, NewTreeSize string
	RootHash, OldRootHash, NewRootHash                      tlog.Hash
	Path, ConsistencyPath                                   []tlog.Hash
}

// Checks HCS-27 proofs with sumdb/tlog, against a tree that it builds itself from the entries.
func agree(entries [][]byte, proofs []hcsProof) func(size int64) tlog.Hash {
	var stored []tlog.Hash
	reader := tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, _ error) {
		for _, index := range indexes {
			hashes = append(hashes, stored[index])
		}
		return hashes, nil
	})
	for i, entry := range entries {
		stored = append(stored, must(tlog.StoredHashes(int64(i), entry, reader))...)
	}
	root := func(size int64) tlog.Hash { return must(tlog.TreeHash(size, reader)) }
	checked := 0
	for _, p := range proofs {
		if p.LeafIndex != "" {
			size, index := number(p.TreeSize), number(p.LeafIndex)
			leaf := tlog.RecordHash(entries[index])
			expect(root(size) == p.RootHash && fmt.Sprintf("%x", leaf[:]) == p.LeafHash, "root or leaf of "+p.LeafIndex)
			check(tlog.CheckRecord(p.Path, size, p.RootHash, index, leaf))
			checked++
		} else if old, size := number(p.OldTreeSize), number(p.NewTreeSize); old > 0 { // tlog has no proofs from size 0
			expect(root(old) == p.OldRootHash && root(size) == p.NewRootHash, "roots from "+p.OldTreeSize)
			check(tlog.CheckTree(p.ConsistencyPath, size, p.NewRootHash, old, p.OldRootHash))
			checked++
		}
	}
	fmt.Printf("tlog agrees with %d proofs\n", checked)
	return root
}

func vectors(dir string) {
	var entries struct{ Accepted []struct{ Canonical string } }
	var inclusion struct{ All []hcsProof }
	var consistency []hcsProof
	for name, target := range map[string]any{"entries": &entries, "inclusion": &inclusion, "consistency": &consistency} {
		check(json.Unmarshal(must(os.ReadFile(filepath.Join(dir, name+".json"))), target))
	}
	var leaves [][]byte
	for _, entry := range entries.Accepted {
		leaves = append(leaves, []byte(entry.Canonical))
	}
	agree(leaves, append(inclusion.All, consistency...))
}

// Reads a whole log with Tessera's client and builds proofs from its tiles. The log's own proofs come on stdin.
func read(base, vkey string) {
	fetcher := must(client.NewHTTPFetcher(must(url.Parse(base+"/")), nil))
	verifier := must(note.NewVerifier(vkey))
	checkpoint, signed, _, err := client.FetchCheckpoint(ctx, fetcher.ReadCheckpoint, verifier, verifier.Name())
	check(err)
	must(note.Open(signed, note.VerifierList(verifier)))
	size := checkpoint.Size

	var entries [][]byte
	for i := uint64(0); i*256 < size; i++ {
		entries = append(entries, must(client.GetEntryBundle(ctx, fetcher.ReadEntryBundle, i, size)).Entries...)
	}
	var proofs []hcsProof
	check(json.NewDecoder(os.Stdin).Decode(&proofs))
	root := agree(entries, proofs)
	whole := root(int64(size))
	expect(bytes.Equal(whole[:], checkpoint.Hash), "the checkpoint's root")

	builder := must(client.NewProofBuilder(ctx, size, fetcher.ReadTile))
	hasher := rfc6962.DefaultHasher
	for index := uint64(0); index < size; index += 1 + (size-index)/50 {
		path := must(builder.InclusionProof(ctx, index))
		check(proof.VerifyInclusion(hasher, index, size, hasher.HashLeaf(entries[index]), path, checkpoint.Hash))
		old := root(int64(index + 1))
		check(proof.VerifyConsistency(hasher, index+1, size, must(builder.ConsistencyProof(ctx, index+1, size)), old[:], checkpoint.Hash))
	}
	fmt.Printf("Tessera's client read %d entries\n", len(entries))
}

// Adds {"n":from} up to {"n":to-1} to a Tessera log, whose checkpoints must get the quorum of the policy, if any.
func write(dir, secret string, from, to int64, policy string) {
	options := tessera.NewAppendOptions().
		WithCheckpointSigner(must(note.NewSigner(secret))).
		WithCheckpointInterval(100*time.Millisecond).
		WithBatching(1024, 10*time.Millisecond)
	if policy != "" {
		options.WithWitnesses(must(tessera.NewWitnessGroupFromPolicy([]byte(policy))), nil)
	}
	appender, shutdown, reader, err := tessera.NewAppender(ctx, must(posix.New(ctx, posix.Config{Path: dir})), options)
	check(err)
	var last tessera.IndexFuture
	for n := from; n < to; n++ {
		last = appender.Add(ctx, tessera.NewEntry(fmt.Appendf(nil, `{"n":%d}`, n)))
		// Batches could otherwise be sequenced out of order.
		if n%500 == 0 {
			must(last())
		}
	}
	limited, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	_, _, err = tessera.NewPublicationAwaiter(limited, reader.ReadCheckpoint, 20*time.Millisecond).Await(limited, last)
	check(err)
	check(shutdown(ctx))
}

// litewitness signs through an ssh-agent. This is one, with a new key.
func sshAgent(socket string) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	check(err)
	keyring := agent.NewKeyring()
	check(keyring.Add(agent.AddedKey{PrivateKey: private}))
	listener := must(net.Listen("unix", socket))
	fmt.Printf("{\"fingerprint\":%q}\n", ssh.FingerprintSHA256(must(ssh.NewPublicKey(public))))
	for {
		go agent.ServeAgent(keyring, must(listener.Accept()))
	}
}

func main() {
	switch args := os.Args[2:]; os.Args[1] {
	case "vectors":
		vectors(args[0])
	case "read":
		read(args[0], args[1])
	case "keys":
		secret, public, err := note.GenerateKey(rand.Reader, args[0])
		check(err)
		fmt.Println(secret, public)
	case "write":
		write(args[0], args[1], number(args[2]), number(args[3]), args[4])
	case "ssh-agent":
		sshAgent(args[0])
	default:
		log.Fatal("unknown subcommand")
	}
}
