# Two servers on one log in PostgreSQL. This file has not been run: see docs/untested.md.
# Set POSTGRES_PASSWORD, TREERING_TOKEN and TREERING_ORIGIN first. It has no replica, so it does not survive its machine.
services:
  database:
    image: postgres:17
    environment:
      POSTGRES_USER: treering
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: pg_isready --username treering --host 127.0.0.1
      interval: 2s

  one: &server
    build: .
    restart: unless-stopped
    depends_on:
      database:
        condition: service_healthy
    environment:
      TREERING_DATABASE: postgres://treering@database/treering
      PGPASSWORD: ${POSTGRES_PASSWORD:?}
      TREERING_TOKEN: ${TREERING_TOKEN:?}
      TREERING_ORIGIN: ${TREERING_ORIGIN:?}
    volumes:
      - keys:/data
    ports:
      - 127.0.0.1:8027:8027

  two:
    <<: *server
    ports:
      - 127.0.0.1:8028:8027

volumes:
  database:
  keys:
