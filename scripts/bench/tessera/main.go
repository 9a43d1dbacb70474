// The benchmark's peer: Tessera's POSIX storage with persistent antispam, behind one route.
package main

import (
	"context"
	"crypto/rand"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"path/filepath"
	"time"

	"github.com/transparency-dev/tessera"
	"github.com/transparency-dev/tessera/storage/posix"
	antispam "github.com/transparency-dev/tessera/storage/posix/antispam"
	"golang.org/x/mod/sumdb/note"
)

// The shortest interval that the POSIX storage allows.
const checkpointInterval = 100 * time.Millisecond

// So high that Tessera never refuses load, even when its antispam index falls behind.
const noPushback = 1 << 30

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	dir := flag.String("dir", "", "the log's folder")
	batchSize := flag.Uint("batch-size", 256, "entries that end a batch")
	batchAge := flag.Duration("batch-age", 10*time.Millisecond, "age that ends a batch")
	poll := flag.Duration("poll", 5*time.Millisecond, "how often waiting writers look for a checkpoint")
	bareIndex := flag.Bool("bare-index", false, "answer without waiting for a checkpoint")
	flag.Parse()
	ctx := context.Background()

	secret, _, err := note.GenerateKey(rand.Reader, "bench.example")
	signer := must(note.NewSigner(must(secret, err)))
	index := must(antispam.NewAntispam(ctx, filepath.Join(*dir, "antispam"), antispam.AntispamOpts{PushbackThreshold: noPushback}))
	options := tessera.NewAppendOptions().
		WithCheckpointSigner(signer).
		WithCheckpointInterval(checkpointInterval).
		WithBatching(*batchSize, *batchAge).
		WithPushback(noPushback).
		WithAntispam(tessera.DefaultAntispamInMemorySize, index)
	appender, _, reader, err := tessera.NewAppender(ctx, must(posix.New(ctx, posix.Config{Path: *dir})), options)
	must(appender, err)
	awaiter := tessera.NewPublicationAwaiter(ctx, reader.ReadCheckpoint, *poll)

	add := func(request *http.Request) (placed tessera.Index, checkpoint []byte, err error) {
		body, err := io.ReadAll(request.Body)
		if err != nil {
			return placed, nil, err
		}
		future := appender.Add(request.Context(), tessera.NewEntry(body))
		if *bareIndex {
			placed, err = future()
			return placed, nil, err
		}
		return awaiter.Await(request.Context(), future)
	}
	http.HandleFunc("POST /v1/entries", func(response http.ResponseWriter, request *http.Request) {
		placed, checkpoint, err := add(request)
		if err != nil {
			http.Error(response, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintf(response, "%d\n%s", placed.Index, checkpoint)
	})

	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Printf("{\"url\":\"http://%s\"}\n", listener.Addr())
	log.Fatal(http.Serve(listener, nil))
}
